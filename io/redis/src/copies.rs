//! WAIT and WAITAOF. An acknowledged write is already synced on a quorum, so they wait only for a
//! client that asks for more.

use std::io;
use std::time::{Duration, Instant};

use htring_config::ConfigExt;
use htring_io::SyncMode;
use htring_io::service::Copies;
use htring_resp::{Args, Writer, integer};

use crate::batch::Batch;
use crate::blocking::UNBLOCKED;
use crate::port::Shared;
use crate::profile::{Profile, Unblock};
use crate::session::{Call, NOT_AN_INTEGER, Outcome, Session};
use crate::socket::Socket;

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    others: i64,
    /// For WAITAOF, whether this node must have synced too.
    here: Option<bool>,
    limit: Duration,
}

fn parse(here: Option<bool>, others: &[u8], ms: &[u8]) -> Outcome {
    let others = integer(others).ok_or(NOT_AN_INTEGER)?;
    let limit = match integer(ms).ok_or("ERR timeout is not an integer or out of range")? {
        ..0 => return Err("ERR timeout is negative".into()),
        0 => Duration::MAX,
        ms => Duration::from_millis(ms as u64),
    };
    Ok(Some(Call::Copies(Wanted { others, here, limit })))
}

pub(super) fn wait(_: &mut Session, args: Args, _: &mut Batch) -> Outcome {
    parse(None, args.at(0), args.at(1))
}

pub(super) fn waitaof(session: &mut Session, args: Args, _: &mut Batch) -> Outcome {
    if session.shared.config().sync() == SyncMode::UnsafeNone {
        return Err(
            "ERR WAITAOF cannot be used, since this node's `sync` is \"unsafe-none\"".into()
        );
    }
    match integer(args.at(0)).ok_or(NOT_AN_INTEGER)? {
        here @ 0..=1 => parse(Some(here == 1), args.at(1), args.at(2)),
        _ => Err("ERR value is out of range, value must between 0 and 1".into()),
    }
}

impl Wanted {
    /// Whether this node has the writes, and how many others do.
    fn count(self, copies: Copies) -> (bool, u32) {
        (
            copies.is_synced_here,
            if self.here.is_some() { copies.others_synced } else { copies.others },
        )
    }

    /// What holds for all the port's shards.
    async fn least(self, shared: &Shared, limit: Duration) -> (bool, u32) {
        let enough = move |copies| {
            let (here, others) = self.count(copies);
            i64::from(others) >= self.others && (here || self.here != Some(true))
        };
        let (began, mut least) = (Instant::now(), (true, u32::MAX));
        for shard in shared.shards() {
            let left = limit.saturating_sub(began.elapsed());
            let (here, others) = self.count(shared.shard.copies(shard, enough, left).await);
            least = (least.0 && here, least.1.min(others));
        }
        least
    }

    pub(super) async fn wait(
        self,
        shared: &Shared,
        profile: &Profile,
        socket: &mut Socket<'_>,
        out: &mut Writer<'_>,
    ) -> io::Result<Result<(), String>> {
        let _blocked = profile.block();
        let unblocked = async {
            while profile.unblock.get().is_none() {
                profile.bell.notified().await;
            }
        };
        let wait = async {
            tokio::select! {
                least = self.least(shared, self.limit) => Some(least),
                () = unblocked => None,
                () = shared.shard.stopping() => None,
            }
        };
        let (here, others) = match socket.unless_ended(wait).await?.flatten() {
            Some(least) => least,
            None if profile.unblock.get() == Some(Unblock::Error) => {
                return Ok(Err(UNBLOCKED.into()));
            }
            None => self.least(shared, Duration::ZERO).await,
        };
        if self.here.is_some() {
            out.array(2);
            out.flag(here);
        }
        out.integer(others);
        Ok(Ok(()))
    }
}
