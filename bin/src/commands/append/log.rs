//! Lines as records of a shard's log.

use std::collections::VecDeque;

use anyhow::Result;
use htring_io::{Client, Pending};

use super::{Tally, Writer};
use crate::cli::connect::ClusterArgs;
use crate::cli::units;

/// The client bounds the bytes that are on their way. This bounds their handles, for tiny lines.
const WINDOW_RECORDS: usize = 128 << 10;

pub(super) struct LogWriter {
    client: Client,
    shard: u32,
    pending: VecDeque<Pending<u64>>,
    offsets: Option<(u64, u64)>,
    tally: Tally,
}

impl LogWriter {
    pub(super) fn connect(cluster: &ClusterArgs, shard: u32) -> Result<Self> {
        let client = cluster.builder(&cluster.config()?).stop_on_failure(true).connect()?;
        client.ready(shard).wait()?;
        let (pending, offsets, tally) = Default::default();
        Ok(Self { client, shard, pending, offsets, tally })
    }
}

impl Writer for LogWriter {
    fn push(&mut self, line: &[u8]) -> Result<()> {
        self.pending.push_back(self.client.append(self.shard, line));
        Ok(())
    }

    fn advance(&mut self, wait: bool) {
        loop {
            let must_wait = wait || self.pending.len() > WINDOW_RECORDS;
            let Some(oldest) = self.pending.pop_front_if(|it| must_wait || it.is_finished()) else {
                return;
            };
            match oldest.wait() {
                Ok(offset) => {
                    self.tally.durable += 1;
                    self.offsets.get_or_insert((offset, offset)).1 = offset;
                }
                Err(error) => self.tally.fail(1, error.into()),
            }
        }
    }

    fn tally(&mut self) -> &mut Tally {
        &mut self.tally
    }

    fn summary(&self) -> String {
        let appended = format!("appended {}", units::counted(self.tally.durable, "record"));
        match (self.shard, self.offsets) {
            (_, None) => appended,
            (shard, Some((first, last))) if first == last => {
                format!("{appended} to shard {shard} at offset {first}")
            }
            (shard, Some((first, last))) => {
                format!("{appended} to shard {shard} at offsets {first} to {last}")
            }
        }
    }
}
