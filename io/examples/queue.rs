//! A replicated queue with a port of its own: a state machine, and a service on its shard's thread.
//!
//! Run `cargo run -p htring-io --example queue`. A client sends `push ITEM` or `pop` on a line, and
//! a `pop` waits until there is an item.

use std::collections::VecDeque;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

use futures_lite::future;
use htring_io::service::{Connection, ShardHandle};
use htring_io::{Config, Node, NodeConfig, RestoreError, Snapshot, StateMachine, Time, Wakes};

const MAX_LINE_BYTES: usize = 1 << 10;
const ITEMS: &[u8] = b"items";

#[derive(Default)]
struct Queue {
    items: VecDeque<Vec<u8>>,
    has_grown: bool,
}

impl StateMachine for Queue {
    fn apply(&mut self, _: Time, command: &[u8], reply: &mut Vec<u8>) {
        match command.strip_prefix(b"push ") {
            Some(item @ [_, ..]) => {
                self.items.push_back(item.to_vec());
                self.has_grown = true;
                reply.extend(b"ok");
            }
            _ if command == b"pop" => reply.extend(self.items.pop_front().unwrap_or_default()),
            _ => reply.extend(b"send `push ITEM` or `pop`"),
        }
    }

    /// Answers with one byte if there is an item.
    fn query(&self, _: Time, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.items.front().map(|_| 1));
    }

    fn take_wakes(&mut self, wakes: &mut Wakes) {
        if std::mem::take(&mut self.has_grown) {
            wakes.wake(ITEMS);
        }
    }

    fn snapshot(&self) -> Snapshot {
        Box::new(self.items.clone().into_iter())
    }

    fn restore(&mut self, item: &[u8]) -> Result<(), RestoreError> {
        self.items.push_back(item.to_vec());
        Ok(())
    }
}

/// Writes to the log only when this node has seen an item.
async fn pop(shard: &ShardHandle) -> Result<htring_io::Reply, htring_io::Error> {
    loop {
        let woken = shard.woken(0, ITEMS);
        if shard.query_local(0, b"").await?.is_empty() {
            woken.await;
        } else if let item = shard.execute(0, b"pop").await?
            && !item.is_empty()
        {
            return Ok(item);
        }
    }
}

async fn converse(shard: ShardHandle, client: Connection) -> Result<(), Box<dyn Error>> {
    let mut input = Vec::new();
    while input.len() <= MAX_LINE_BYTES && client.read(&mut input).await? > 0 {
        while let Some(end) = input.iter().position(|&byte| byte == b'\n') {
            let reply = match input[..end].trim_ascii() {
                b"pop" => pop(&shard).await?,
                command => shard.execute(0, command).await?,
            };
            client.write_all(&[&reply[..], b"\n"].concat()).await?;
            input.drain(..=end);
        }
    }
    Ok(())
}

async fn serve(shard: ShardHandle, listener: io::Result<TcpListener>) -> io::Result<()> {
    let mut listener = shard.listen(listener?)?;
    let accept = async {
        loop {
            let (client, handle) = (listener.accept().await, shard.clone());
            shard.spawn(async { _ = converse(handle, client).await });
        }
    };
    future::or(shard.stopping(), accept).await;
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let [a, b, ..] = std::process::id().to_le_bytes();
    let (ip, dir) = (|id| Ipv4Addr::new(127, a, b | 1, id), tempfile::tempdir_in("/var/tmp")?);
    let node = |id| {
        NodeConfig::builder(u32::from(id), format!("{}:7110", ip(id)), format!("{}:7210", ip(id)))
    };
    let config = Config::builder("queue").nodes([1, 2, 3].map(node)).build()?;
    let start = |id: u8| -> Result<Node, Box<dyn Error>> {
        let listener = TcpListener::bind((ip(id), 7310))?;
        let node = Node::builder(&config, id.into(), dir.path().join(id.to_string()));
        Ok(node
            .service(move |shard| serve(shard, listener.try_clone()))
            .start(|_| Queue::default())?)
    };
    let nodes = [start(1)?, start(2)?, start(3)?];
    nodes.iter().try_for_each(|node| node.wait_until_ready(Duration::from_secs(60)))?;

    let mut worker = TcpStream::connect((ip(2), 7310))?;
    worker.set_read_timeout(Some(Duration::from_secs(60)))?;
    worker.write_all(b"pop\npop\n")?;
    let mut producer = TcpStream::connect((ip(3), 7310))?;
    let mut jobs = BufReader::new(worker).lines();
    for job in ["resize", "publish"] {
        producer.write_all(format!("push {job}\n").as_bytes())?;
        assert_eq!(jobs.next().transpose()?.as_deref(), Some(job));
        println!("node 2's worker got `{job}`, which was pushed on node 3");
    }
    Ok(())
}

#[test]
fn a_waiter_on_one_node_gets_what_is_pushed_on_another() {
    main().unwrap();
}
