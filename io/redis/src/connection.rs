//! The life of one connection.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_lite::future;
use htring_io::service;
use htring_resp::Parser;

use crate::batch::{Batch, RUN_BYTES};
use crate::calls;
use crate::port::Shared;
use crate::profile::Profile;
use crate::runner::Runner;
use crate::session::{Call, Session};
use crate::socket::Socket;
use crate::time::timeout;

/// A connection that holds more than `IDLE_BYTES` frees its buffers after this long without input.
const IDLE_AFTER: Duration = Duration::from_secs(1);
const IDLE_BYTES: usize = 8 << 10;

/// Gives a new connection a task.
pub(super) fn start(stream: service::Connection, shared: &Rc<Shared>) {
    let Ok(address) = stream.peer_addr() else { return };
    // At once, since the next to connect would push a stranger out of a full port.
    let is_open = shared.credentials.current().anonymous().is_some();
    stream.set_admitted(is_open);
    shared.clients.add(address, |profile| {
        let owned = shared.clone();
        // An error here is the client's going away, which is no news.
        shared.shard.spawn(async move {
            _ = Connection::new((stream, is_open), &owned, profile).serve().await
        })
    });
}

/// Why a batch ends.
enum End {
    NeedsInput,
    Full,
    Call(Call),
}

struct Connection<'a> {
    shared: &'a Shared,
    id: u64,
    socket: Socket<'a>,
    parser: Parser,
    session: Session<'a>,
    batch: Batch,
    runner: Runner<'a>,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.shared.clients.remove(self.id);
    }
}

impl<'a> Connection<'a> {
    fn new(
        (stream, admitted): (service::Connection, bool),
        shared: &'a Shared,
        profile: Rc<Profile>,
    ) -> Self {
        let id = profile.id;
        Connection {
            shared,
            id,
            socket: Socket::new(stream, admitted, shared, id),
            parser: Parser::default(),
            session: Session::new(shared, profile.clone()),
            batch: Batch::default(),
            runner: Runner::new(shared, Some(profile)),
        }
    }

    async fn serve(mut self) -> io::Result<()> {
        while let Some(work) = self.shared.clients.begin_work() {
            let (began, skips) = (Instant::now(), std::mem::take(&mut self.session.skips_reply));
            self.socket.set_muted(skips || self.session.is_muted);
            // The batch may end with a login or a RESET, which must not count for what came before.
            self.runner.rights = self.session.identity.profile.rights();
            let end = self.fill_batch(skips);
            self.session.skips_reply |=
                skips && self.batch.size_bytes() == 0 && matches!(end, End::NeedsInput);
            self.session.show(began, self.runner.reads_locally);
            // Commands that came before a RESET still get their replies.
            let authenticated = self.session.identity.authenticated;
            if authenticated {
                self.socket.set_admitted(true);
            }
            self.account();
            self.runner.run(&mut self.batch, &mut self.socket).await?;
            self.shared.stats.count_calls(&self.batch.commands, began.elapsed());
            self.batch.clear();
            self.session.identity.profile.former.take();
            self.socket.set_admitted(authenticated);
            let (parsed_all, mut closes) = (matches!(end, End::NeedsInput), false);
            match end {
                End::NeedsInput | End::Full | End::Call(Call::Pause) => {}
                End::Call(Call::Close) => closes = true,
                // Boxed, so that every connection does not carry room for the rare calls.
                End::Call(call) => {
                    Box::pin(calls::run(
                        call,
                        &mut self.runner,
                        &mut self.session,
                        &mut self.socket,
                    ))
                    .await?;
                    self.session.show(began, self.runner.reads_locally);
                    self.account();
                }
            }
            if self.session.subscriber.is_subscribed() {
                self.socket.take_mail(self.session.identity.protocol);
            }
            self.runner.end_batch(&mut self.socket);
            // The socket may have read on while the batch ran.
            let needs_input = parsed_all && self.socket.unread().len() < self.parser.needs_bytes();
            closes |= needs_input && self.socket.has_ended();
            drop(work);
            self.between_batches(needs_input, closes).await?;
            if closes {
                return Ok(());
            }
        }
        self.socket.close().await
    }

    /// With `only_one`, it ends after the first command.
    fn fill_batch(&mut self, only_one: bool) -> End {
        let (input, mut used) = (self.socket.unread(), 0);
        let end = loop {
            let authenticated = self.session.identity.authenticated;
            let most = if authenticated { RUN_BYTES } else { 1 << 10 };
            if self.batch.size_bytes().max(used) > most || (only_one && used > 0) {
                break End::Full;
            }
            let unread = &input[used..];
            match self.parser.advance(unread, authenticated) {
                Ok(None) => break End::NeedsInput,
                Ok(Some(bytes)) => used += bytes,
                Err(error) => {
                    let mut out = self.batch.writer(self.session.identity.protocol);
                    out.error(&format!("ERR Protocol error: {error}"));
                    break End::Call(Call::Close);
                }
            }
            if let Some(call) = self.session.handle(self.parser.args(unread), &mut self.batch) {
                break End::Call(call);
            }
        };
        self.socket.consume(used);
        end
    }

    fn account(&mut self) -> usize {
        let session = self.session.transaction.held_bytes() + self.session.subscriber.held_bytes();
        self.socket.account(self.batch.held_bytes() + self.parser.held_bytes() + session)
    }

    async fn between_batches(&mut self, needs_input: bool, closes: bool) -> io::Result<()> {
        let authenticated = self.session.identity.authenticated;
        if closes {
            return self.socket.close().await;
        }
        if !authenticated {
            self.socket.flush().await?;
        }
        self.socket.send_some()?;
        if !needs_input {
            // A batch that the port answers by itself waits for nothing, and would starve the rest.
            future::yield_now().await;
            return Ok(());
        }
        let profile = self.session.identity.profile.clone();
        tokio::select! {
            biased;
            received = self.wait_for_input() => received,
            () = profile.bell.notified(), if profile.is_subscribed() => Ok(()),
        }
    }

    /// This can be cancelled.
    async fn wait_for_input(&mut self) -> io::Result<()> {
        let (needs_bytes, authenticated) =
            (self.parser.needs_bytes(), self.session.identity.authenticated);
        if self.account() > IDLE_BYTES && self.socket.unread().is_empty() {
            if !self.shared.clients.is_tight()
                && let Ok(received) = timeout(
                    &self.shared.shard,
                    IDLE_AFTER,
                    self.socket.receive(needs_bytes, authenticated),
                )
                .await
            {
                return received;
            }
            self.batch = Batch::default();
            self.parser.trim();
            self.socket.trim();
            self.account();
        }
        self.socket.receive(needs_bytes, authenticated).await
    }
}
