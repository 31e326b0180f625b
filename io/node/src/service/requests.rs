//! A service's requests: made on this thread, or handed to the thread of their shard.
//!
//! All of a node's requests to one shard share that shard's session, which is what orders them.

use std::time::Duration;

use futures_lite::future;
use htring_client::{Error, Record, Reply};
use tokio::sync::oneshot;

use super::ShardHandle;
use crate::supervisor::{Mailbox, ShardRequest};

impl ShardHandle {
    /// Runs a command on a shard's state machine, once it is durable on a quorum.
    pub async fn execute(&self, shard: u32, command: &[u8]) -> Result<Reply, Error> {
        self.execute_with(shard, command, false).await
    }

    /// Like [`execute`](Self::execute), but waits until no other write of this node's services is
    /// in flight, and holds up later ones.
    ///
    /// A nearly full disk takes a command that [frees
    /// space](htring_core::StateMachine::frees_space), but refuses it too if it travels with
    /// others. After such a refusal, send it again with this.
    pub async fn execute_alone(&self, shard: u32, command: &[u8]) -> Result<Reply, Error> {
        self.execute_with(shard, command, true).await
    }

    async fn execute_with(&self, shard: u32, command: &[u8], alone: bool) -> Result<Reply, Error> {
        let Some(there) = self.elsewhere(shard) else {
            return self.execute_here(shard, command, alone).await;
        };
        let command = command.to_vec();
        hand_over(there, async move |there| there.execute_here(shard, &command, alone).await)
            .await?
    }

    /// Adds records to a shard's log, in order. Each gets its offset once it is durable on a
    /// quorum.
    pub async fn append(&self, shard: u32, records: &[&[u8]]) -> Vec<Result<u64, Error>> {
        let Some(there) = self.elsewhere(shard) else {
            return self.append_here(shard, records.iter().copied()).await;
        };
        let packed: htring_core::wire::packed::Packed = records.iter().collect();
        let append = async move |there: ShardHandle| there.append_here(shard, packed.iter()).await;
        hand_over(there, append).await.unwrap_or_else(|error| vec![Err(error); records.len()])
    }

    /// Reads a shard's state machine. It sees every write that was acknowledged before the call.
    pub async fn query(&self, shard: u32, query: &[u8]) -> Result<Reply, Error> {
        let Some(there) = self.elsewhere(shard) else { return self.query_here(shard, query).await };
        let query = query.to_vec();
        hand_over(there, async move |there| there.query_here(shard, &query).await).await?
    }

    /// Reads this node's own copy of a shard's state machine, with no round to the leader.
    ///
    /// It may miss writes that other nodes took. But it sees all that this node's services have
    /// written or read before, and so never goes back in time. When the node's copy may be older
    /// than that, or it has none, this is a [`query`](Self::query).
    pub async fn query_local(&self, shard: u32, query: &[u8]) -> Result<Reply, Error> {
        let Some(there) = self.elsewhere(shard) else {
            return self.query_local_here(shard, query).await;
        };
        let query = query.to_vec();
        hand_over(there, async move |there| there.query_local_here(shard, &query).await).await?
    }

    /// Reads a shard's log, as [`Client::read`](htring_client::Client::read) does.
    pub async fn read(
        &self,
        shard: u32,
        offset: u64,
        max_records: u32,
        wait: Duration,
    ) -> Result<Vec<Record>, Error> {
        let read =
            async move |it: ShardHandle| it.0.client.read(shard, offset, max_records, wait).await;
        match self.elsewhere(shard) {
            Some(there) => hand_over(there, read).await?,
            None => read(self.clone()).await,
        }
    }

    /// The way to `shard`, if another thread of this node has it.
    pub(super) fn elsewhere(&self, shard: u32) -> Option<&Mailbox> {
        (shard != self.shard()).then(|| self.0.supervisor.mailbox_of(shard))?
    }

    /// Waits until a call on the client would not block the thread.
    async fn room(&self, shard: u32) {
        // Another task may take the room before this one runs.
        while let room = self.0.client.ready(shard)
            && !room.is_finished()
        {
            let _ = room.await;
        }
    }

    async fn execute_here(&self, shard: u32, command: &[u8], alone: bool) -> Result<Reply, Error> {
        let _turn = match alone {
            false => (Some(self.0.writers.read().await), None),
            true => (None, Some(self.0.writers.write().await)),
        };
        self.room(shard).await;
        self.0.client.execute(shard, command).await
    }

    async fn append_here<'a>(
        &self,
        shard: u32,
        records: impl Iterator<Item = &'a [u8]>,
    ) -> Vec<Result<u64, Error>> {
        let (_among_others, mut sent) = (self.0.writers.read().await, Vec::new());
        for record in records {
            self.room(shard).await;
            sent.push(self.0.client.append(shard, record));
        }
        let mut offsets = Vec::with_capacity(sent.len());
        for pending in sent {
            offsets.push(pending.await);
        }
        offsets
    }

    async fn query_here(&self, shard: u32, query: &[u8]) -> Result<Reply, Error> {
        self.room(shard).await;
        self.0.client.query_unordered(shard, query).await
    }

    async fn query_local_here(&self, shard: u32, query: &[u8]) -> Result<Reply, Error> {
        if shard == self.shard()
            && let Some(answer) = self.0.query_own_copy(query)
            && let Ok(reply) = answer.await
        {
            return Ok(reply);
        }
        self.query_here(shard, query).await
    }
}

/// Runs `work` as a task on another shard's thread. Dropping this drops that task.
pub(super) async fn hand_over<T: Send + 'static>(
    there: &Mailbox,
    work: impl AsyncFnOnce(ShardHandle) -> T + Send + 'static,
) -> Result<T, Error> {
    let (mut sender, result) = oneshot::channel();
    let job = move |shard: &ShardHandle| {
        let work = work(shard.clone());
        shard.spawn(async move {
            let abandoned = async {
                sender.closed().await;
                None
            };
            if let Some(result) = future::or(async { Some(work.await) }, abandoned).await {
                let _ = sender.send(result);
            }
        });
    };
    if !there.post(ShardRequest::Service(Box::new(job))) {
        return Err(Error::Refused("the node is stopping".into()));
    }
    result.await.map_err(|_| Error::Unknown("the node has stopped".into()))
}
