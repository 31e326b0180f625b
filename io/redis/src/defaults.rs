//! Brings the cluster file's `[streams]` into the log. Replicas must trim alike even if their files
//! differ, so none of them goes by its own.

use std::io;
use std::time::Duration;

use futures_lite::future;
use htring_config::ConfigExt;
use htring_io::service::ShardHandle;
use htring_kv::{Answer, HEADER_BYTES, Header, Op, Retention};
use htring_resp::Protocol;

use crate::batch;

const PAUSE: Duration = Duration::from_millis(250);

/// A service that makes this node's `[streams]` the shard's default, once, if it is not already.
pub async fn apply_defaults(handle: ShardHandle) -> io::Result<()> {
    let mut seed = [0; 16];
    getrandom::fill(&mut seed).map_err(io::Error::other)?;
    let memory_bytes = handle.config().kv_memory_bytes();
    let header =
        Header { protocol: Protocol::Resp2, database: 0, reply_bytes: 64, memory_bytes, seed };
    let until_applied = async {
        while apply(&handle, header).await.is_none() {
            handle.sleep(PAUSE).await;
        }
        future::pending().await
    };
    future::or(handle.stopping(), until_applied).await;
    Ok(())
}

/// `None` while the shard has no leader, or has yet to reach the feature level of streams.
async fn apply(handle: &ShardHandle, header: Header) -> Option<()> {
    let request = |op, args: &[&[u8]]| {
        let mut request = batch::request(op, args.iter().copied());
        request[..HEADER_BYTES].copy_from_slice(&header.to_bytes());
        request
    };
    let (shard, (age, bytes)) = (handle.shard(), handle.config().stream_retention());
    let wanted = Retention::new(age, bytes).to_bytes();
    handle.leader(shard)?;
    let reply = handle.query(shard, &request(Op::StreamDefault, &[])).await.ok()?;
    let current = Answer::parse(&reply).map(|it| it.replies).filter(|it| !it.is_empty())?;
    if current != wanted {
        let reply = handle.execute(shard, &request(Op::SetStreamDefault, &[&wanted])).await.ok()?;
        Answer::parse(&reply).filter(|answer| answer.replies.starts_with(b"+"))?;
        tracing::info!("the default retention of streams is now that of this node's cluster file");
    }
    Some(())
}
