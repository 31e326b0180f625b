//! What a connection's user may do, and ACL.
//!
//! The port refuses what it can see, so that MULTI fails early and nothing reaches the log. The
//! store is given the same [`Rights`] with each request, for what only it can see: the calls of a
//! script, the keys that SORT looks up, and the names that KEYS would list.

use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use htring_config::User;
use htring_io::{Access, Config};
use htring_kv::{Clearance, HEADER_BYTES, Header, Rights};
use htring_resp::Writer;

use crate::port::Shared;
use crate::session::Session;
use crate::table;

/// How soon a reload reaches the connections.
const REVIEW_PERIOD: Duration = Duration::from_millis(50);

pub(super) const SUBCOMMANDS: &[(&str, i8)] =
    &[("list", 2), ("users", 2), ("whoami", 2), ("help", 2)];

/// Who a connection has logged in as.
pub(super) struct Account {
    pub(super) user: Arc<User>,
    /// `None` if nothing is forbidden.
    pub(super) rights: Option<Rc<Rights>>,
}

impl Account {
    pub(super) fn of(user: &Arc<User>) -> Account {
        let rights = (!user.rights.are_all()).then(|| Rc::new(for_the_store(&user.rights)));
        Account { user: user.clone(), rights }
    }
}

fn for_the_store(rights: &htring_config::Rights) -> Rights {
    let clearance = match rights.access {
        Access::Admin => Clearance::Admin,
        Access::Write => Clearance::Write,
        _ => Clearance::Read,
    };
    Rights::new(clearance, &rights.keys)
}

/// Puts a native client's request into the envelope of its rights. The limit on memory and the key
/// of the hash function are not its to choose either.
pub(super) fn restrict(config: &Config, rights: &htring_config::Rights, request: &[u8]) -> Vec<u8> {
    static SEED: LazyLock<[u8; 16]> = LazyLock::new(|| {
        let mut seed = [0; 16];
        getrandom::fill(&mut seed).expect("the kernel gives random bytes");
        seed
    });
    // What has no header, or an envelope of its own, stays a request that is not understood.
    let mut enclosed = for_the_store(rights).enclose(request);
    if let Some((header, commands)) = Header::split(request) {
        let header = Header { memory_bytes: config.kv_memory_bytes(), seed: *SEED, ..header };
        let end = enclosed.len() - commands.unread_bytes();
        enclosed[end - HEADER_BYTES..end].copy_from_slice(&header.to_bytes());
    }
    enclosed
}

/// Checks a command that the port answers itself. Those that are not listed concern only their own
/// connection, show no key, or check the names in their arguments.
pub(super) fn check(rights: &Rights, name: &str, subcommand: Option<&str>) -> Result<(), String> {
    let (clearance, all_keys) = match (name, subcommand.unwrap_or_default()) {
        // A record has no name that a pattern could match.
        ("log.read", _) => (Clearance::Read, true),
        ("log.append", _) => (Clearance::Write, true),
        ("slowlog", _) => (Clearance::Admin, true),
        ("acl", "list" | "users")
        | ("client", "kill" | "list" | "unblock")
        | ("config", "resetstat" | "set") => (Clearance::Admin, false),
        _ => return Ok(()),
    };
    let name = subcommand.map_or(name.to_owned(), |subcommand| format!("{name}|{subcommand}"));
    rights.demand(&name, clearance, all_keys)
}

pub(super) fn acl(session: &mut Session, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    let credentials = session.shared.credentials.current();
    match table::subcommand("acl", args)? {
        "whoami" => out.bulk(session.identity.profile.user_name()),
        "help" => table::help("acl", out),
        subcommand => {
            out.array(credentials.users().len());
            for user in credentials.users() {
                out.bulk(if subcommand == "list" { describe(user) } else { user.name.clone() });
            }
        }
    }
    Ok(())
}

/// In the words of Redis's own rules, as far as they fit.
fn describe(User { name, passwords, rights }: &User) -> String {
    let names = |pattern: &String| format!(" ~{pattern} &{pattern}");
    let names: String = match &rights.keys[..] {
        [] => names(&"*".to_owned()),
        patterns => patterns.iter().map(names).collect(),
    };
    let commands = match rights.access {
        Access::Admin => "+@all",
        Access::Write => "+@all -@admin",
        _ => "+@all -@admin -@write",
    };
    format!("user {name} on{}{names} {commands}", if passwords.is_empty() { " nopass" } else { "" })
}

/// Closes the connections of each user that a reload removes or takes a right from.
pub(super) async fn follow_reloads(shared: &Shared) {
    loop {
        shared.shard.sleep(REVIEW_PERIOD).await;
        let Some(credentials) = shared.credentials.take_change() else { continue };
        for (profile, _) in shared.clients.profiles() {
            if profile.former.borrow().iter().any(|it| credentials.successor(&it.user).is_none()) {
                shared.clients.remove(profile.id);
            }
            let Some(account) = &mut *profile.account.borrow_mut() else { continue };
            match credentials.successor(&account.user) {
                Some(user) => *account = Account::of(user),
                None => shared.clients.remove(profile.id),
            }
        }
    }
}
