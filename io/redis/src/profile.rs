//! What other connections can see of one, and how they reach it.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use htring_config::DEFAULT_USER;
use htring_kv::Rights;
use htring_resp::Protocol;
use tokio::sync::Notify;

use crate::users::Account;

/// How CLIENT UNBLOCK ends a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unblock {
    Timeout,
    Error,
}

pub(super) struct Profile {
    pub(super) id: u64,
    pub(super) address: SocketAddr,
    pub(super) opened: Instant,
    /// `None` until it has logged in.
    pub(super) account: RefCell<Option<Account>>,
    /// The account before a login or a RESET, while the commands that came before that still run.
    pub(super) former: RefCell<Option<Account>>,
    /// Each is a word of printable ASCII, or empty.
    pub(super) name: RefCell<String>,
    pub(super) library: RefCell<[String; 2]>,
    pub(super) state: Cell<State>,
    pub(super) is_blocked: Cell<bool>,
    pub(super) unblock: Cell<Option<Unblock>>,
    /// Rung when it has mail, its turn has come, or it is to be unblocked.
    pub(super) bell: Notify,
}

/// As of the connection's latest batch.
#[derive(Clone, Copy)]
pub(super) struct State {
    pub(super) active: Instant,
    pub(super) command: &'static str,
    pub(super) database: u8,
    pub(super) protocol: Protocol,
    /// How many commands it has queued after MULTI.
    pub(super) queued: Option<usize>,
    /// By their scopes.
    pub(super) subscriptions: [usize; 3],
    pub(super) reads_locally: bool,
}

impl Profile {
    pub(super) fn new(id: u64, address: SocketAddr) -> Profile {
        let opened = Instant::now();
        let state = Cell::new(State {
            active: opened,
            command: "NULL",
            database: 0,
            protocol: Protocol::Resp2,
            queued: None,
            subscriptions: [0; 3],
            reads_locally: false,
        });
        let (account, former, name, library, is_blocked, unblock, bell) = Default::default();
        Profile {
            id,
            address,
            opened,
            account,
            former,
            name,
            library,
            state,
            is_blocked,
            unblock,
            bell,
        }
    }

    /// `None` if its user has all, or it has not logged in and so can run nothing that needs any.
    pub(super) fn rights(&self) -> Option<Rc<Rights>> {
        self.account.borrow().as_ref()?.rights.clone()
    }

    /// As in Redis, one that has not logged in counts as the default user.
    pub(super) fn user_name(&self) -> String {
        self.account.borrow().as_ref().map_or(DEFAULT_USER, |it| &it.user.name).to_owned()
    }

    pub(super) fn is_subscribed(&self) -> bool {
        self.state.get().subscriptions != [0; 3]
    }

    /// Shows it as blocked until the result is dropped.
    pub(super) fn block(&self) -> impl Drop {
        struct Blocked<'a>(&'a Profile);

        impl Drop for Blocked<'_> {
            fn drop(&mut self) {
                self.0.is_blocked.set(false);
                self.0.unblock.take();
            }
        }

        self.is_blocked.set(true);
        Blocked(self)
    }
}
