//! BLPOP and its kin.
//!
//! A waiter looks at this node's own copy of its keys, and sends its command to the log only when
//! there is enough for it and for those ahead of it. So waiting writes nothing, and a push costs at
//! most one entry from each node that has waiters. If another node's waiter was quicker, the command
//! finds nothing and the waiter keeps its place.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::iter;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use htring_io::service::Woken;
use htring_kv::{Availability, Commands, HEADER_BYTES, Op, Wait, wake_name};
use htring_resp::Writer;

use crate::batch::{self, Target};
use crate::lines::Place;
use crate::profile::{Profile, Unblock};
use crate::runner::{Route, Runner};
use crate::socket::Socket;

/// The first in each line asks the leader this often. That finds out if the node is cut off.
const CHECK_PERIOD: Duration = Duration::from_secs(1);
pub(super) const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";

pub(super) fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}

/// Why a sleep has ended.
enum Cause {
    News,
    Time,
    /// The node is stopping.
    Stop,
}

struct Waiter<'a, 'r> {
    runner: &'a mut Runner<'r>,
    profile: &'a Profile,
    target: Target,
    op: Op,
    wait: &'a Wait<'a>,
    place: Place<'r>,
    /// The command, and the query for what its keys have.
    request: Vec<u8>,
    look: Vec<u8>,
}

/// Runs a request of one blocking command, and gives its reply.
pub(super) async fn run(
    runner: &mut Runner<'_>,
    profile: &Rc<Profile>,
    target: Target,
    request: Vec<u8>,
    socket: &mut Socket<'_>,
) -> io::Result<Result<Vec<u8>, String>> {
    let mut args = Vec::new();
    let op = Commands::new(&request[HEADER_BYTES..]).next(&mut args).expect("the port encoded it");
    let wait = Wait::of(op, &args).expect("it was found to block");
    let name = |key: &&[u8]| Some((target.database, (*key).into(), wait.line.clone()?));
    let place = runner.shared.lines.join(profile, wait.keys.iter().filter_map(name).collect());
    let (request, look) = (request.clone(), look_for(&request));
    socket.account_more(4 * request.len());
    let mut waiter = Waiter { runner, profile, target, op, wait: &wait, place, request, look };
    if op == Op::Xread
        && let Err(error) = socket.during(waiter.fix_ids(&args)).await?
    {
        return Ok(Err(error));
    }
    waiter.run(socket).await
}

/// Ends the connection, so that the rest of a departed client's pipeline takes nothing either.
async fn leave<T>(socket: &mut Socket<'_>) -> io::Result<T> {
    socket.close().await.and(Err(ErrorKind::ConnectionAborted.into()))
}

fn look_for(request: &[u8]) -> Vec<u8> {
    batch::request(Op::Available, iter::once(&request[HEADER_BYTES..]))
}

impl Waiter<'_, '_> {
    async fn look(&mut self, route: Route) -> Result<Vec<Availability>, String> {
        Ok(Availability::parse(&self.runner.ask(self.target, route, &mut self.look).await?)
            .collect())
    }

    /// `$` stands for what is last now, however often the command is tried.
    async fn fix_ids(&mut self, args: &[&[u8]]) -> Result<(), String> {
        let (head, ids) = args.split_at(args.len() - self.wait.keys.len());
        if ids.contains(&&b"$"[..]) {
            let found = self.look(self.runner.route(false)).await?;
            let last: Vec<_> = found.iter().map(Availability::last_id).collect();
            let ids = ids
                .iter()
                .zip(&last)
                .map(|(&id, last)| if id == b"$" { last.as_bytes() } else { id });
            let args: Vec<_> = head.iter().copied().chain(ids).collect();
            self.request = batch::request(self.op, args.into_iter());
            self.look = look_for(&self.request);
        }
        Ok(())
    }

    async fn is_served(&mut self, route: Route, is_new: bool) -> Result<bool, String> {
        let found = self.look(route).await?;
        let serves = |(at, it): (usize, &Availability)| {
            (is_new && it.is_other_type) || self.place.is_served(at, it.takers)
        };
        Ok(found.iter().enumerate().any(serves))
    }

    async fn take(&mut self) -> Result<Vec<u8>, String> {
        self.place.set_taking(true);
        let route = self.runner.route(self.op.spec().writes());
        let reply = self.runner.ask_ok(self.target, route, &mut self.request).await;
        self.place.set_taking(false);
        reply
    }

    /// The wakes of the keys that it watches.
    fn listen(&self) -> Vec<Woken> {
        let watched = (0..self.wait.keys.len()).filter(|&at| self.place.watches(at));
        let mut keys: Vec<_> = watched.map(|at| Some(self.wait.keys[at])).collect();
        keys.extend((!keys.is_empty()).then_some(None));
        let woken = |key| {
            self.runner.shared.shard.woken(self.target.shard, &wake_name(self.target.database, key))
        };
        keys.into_iter().map(woken).collect()
    }

    async fn sleep(&self, mut wakes: Vec<Woken>, time: Duration) -> Cause {
        let shard = &self.runner.shared.shard;
        let woken = poll_fn(|cx| match wakes.iter_mut().any(|woken| woken.poll(cx).is_ready()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        });
        tokio::select! {
            biased;
            () = shard.stopping() => Cause::Stop,
            () = self.profile.bell.notified() => Cause::News,
            () = woken => Cause::News,
            () = shard.sleep(time) => Cause::Time,
        }
    }

    async fn run(mut self, socket: &mut Socket<'_>) -> io::Result<Result<Vec<u8>, String>> {
        let limit = Some(self.wait.timeout).filter(|time| !time.is_zero()).unwrap_or(Duration::MAX);
        let (began, leader, profile) = (Instant::now(), self.runner.route(false), self.profile);
        let (mut route, mut blocked, mut has_asked_leader) = (Route::Local, None, false);
        loop {
            let wakes = self.listen();
            has_asked_leader |= route == leader;
            let is_served = match socket.during(self.is_served(route, blocked.is_none())).await? {
                Ok(is_served) => is_served,
                Err(error) => return Ok(Err(error)),
            };
            // A client that has only just come may have closed its side and still want the reply.
            if blocked.is_some() && socket.has_left() {
                return leave(socket).await;
            } else if is_served && profile.unblock.get().is_none() {
                // CLIENT UNBLOCK must not claim to have stopped what is on its way.
                let was_blocked = blocked.take().is_some();
                match socket.during(self.take()).await? {
                    Ok(reply) if is_null(&reply) => has_asked_leader = true,
                    reply => return Ok(reply),
                }
                blocked = was_blocked.then(|| profile.block());
                route = Route::Local;
                if began.elapsed() < limit {
                    continue;
                }
            } else if !has_asked_leader {
                // This node's copy may lack a push that was acknowledged before the command came.
                route = leader;
                continue;
            }

            blocked.get_or_insert_with(|| profile.block());
            let left = limit.saturating_sub(began.elapsed());
            match profile.unblock.get() {
                Some(Unblock::Error) => return Ok(Err(UNBLOCKED.into())),
                Some(Unblock::Timeout) => break,
                None if left.is_zero() => break,
                None => {}
            }
            let time = if wakes.is_empty() { left } else { left.min(CHECK_PERIOD) };
            route = match socket.unless_ended(self.sleep(wakes, time)).await? {
                None | Some(Cause::Stop) => return leave(socket).await,
                Some(Cause::Time) if began.elapsed() >= limit => break,
                Some(Cause::Time) => leader,
                Some(Cause::News) => Route::Local,
            };
            socket.take_mail(self.target.protocol);
        }
        let mut reply = Vec::new();
        Writer { bytes: &mut reply, protocol: self.target.protocol }.null_array();
        Ok(Ok(reply))
    }
}
