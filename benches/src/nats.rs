//! NATS servers with one replicated stream that syncs every write, and its clients.
//!
//! The clients speak the protocol themselves, so that they take as little as they can of the
//! processors that they share with the servers.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;
use htring_tests::harness::{PATIENCE, Process, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::dev::{free_addresses, scratch};

pub(crate) struct Nats {
    _servers: Vec<Process>,
    _dir: TempDir,
    leader: SocketAddr,
}

pub(crate) struct Published {
    pub(crate) per_second: f64,
    pub(crate) p50_us: u64,
}

impl Nats {
    pub(crate) fn start(parent: &Path) -> Result<Nats> {
        let addresses = free_addresses::<6>()?;
        let (clients, peers) = addresses.split_at(3);
        Self::start_at(parent, clients, peers, |_| Command::new("nats-server"))
    }

    /// One server for each pair of addresses. `server` gives the command for each position.
    pub(crate) fn start_at(
        parent: &Path,
        clients: &[SocketAddr],
        peers: &[SocketAddr],
        server: impl Fn(usize) -> Command,
    ) -> Result<Nats> {
        let (dir, replicas) = (scratch(parent)?, clients.len());
        let routes = json!(peers.iter().map(|peer| format!("nats://{peer}")).collect::<Vec<_>>());
        let mut servers = Vec::new();
        for (index, (client, peer)) in clients.iter().zip(peers).enumerate() {
            let file = format!("{index}.conf");
            let settings = json!({
                "server_name": index.to_string(),
                "listen": client.to_string(),
                "jetstream": {"store_dir": index.to_string(), "sync_interval": "always"},
                "cluster": {"name": "bench", "listen": peer.to_string(), "routes": routes},
            });
            fs::write(dir.path().join(&file), serde_json::to_vec_pretty(&settings)?)?;
            let mut command = server(index);
            command.args(["--config", &file]).current_dir(&dir);
            servers.push(Process::start(command));
        }
        let stream = json!({"name": "log", "subjects": ["log"], "storage": "file", "num_replicas": replicas});
        let leader = wait_for("a NATS stream whose replicas are current", || {
            ask(clients[0], "$JS.API.STREAM.CREATE.log", &stream.to_string()).ok()?;
            let cluster = &ask(clients[0], "$JS.API.STREAM.INFO.log", "").ok()?["cluster"];
            let current = cluster["replicas"].as_array()?.iter().filter(|it| it["current"] == true);
            cluster["leader"]
                .as_str()?
                .parse::<usize>()
                .ok()
                .filter(|_| current.count() == replicas - 1)
        });
        Ok(Nats { _servers: servers, _dir: dir, leader: clients[leader] })
    }

    /// Each publisher keeps `window` records unanswered. Checks that the stream holds them all.
    pub(crate) fn publish(
        &self,
        record_bytes: usize,
        (publishers, window): (usize, usize),
        time: Duration,
    ) -> Result<Published> {
        let (began, mut latency_us) = (Instant::now(), Histogram::<u64>::new(3)?);
        thread::scope(|scope| {
            let start =
                |_| scope.spawn(|| publish(self.leader, record_bytes, window, began + time));
            for publisher in (0..publishers).map(start).collect::<Vec<_>>() {
                latency_us.add(publisher.join().expect("a publisher does not panic")?)?;
            }
            anyhow::Ok(())
        })?;
        let per_second = latency_us.len() as f64 / began.elapsed().as_secs_f64();
        let held = &ask(self.leader, "$JS.API.STREAM.INFO.log", "")?["state"]["messages"];
        ensure!(*held == latency_us.len(), "NATS holds {held} of {} records", latency_us.len());
        Ok(Published { per_second, p50_us: latency_us.value_at_quantile(0.5) })
    }

    /// Publishes while as many readers pull `batch` records at a time from one durable consumer,
    /// and acknowledge each. Gives the records a second, until the last is acknowledged.
    pub(crate) fn publish_and_consume(
        &self,
        record_bytes: usize,
        (clients, window, batch): (usize, usize, usize),
        time: Duration,
    ) -> Result<f64> {
        let consumer =
            json!({"durable_name": "all", "ack_policy": "explicit", "max_ack_pending": -1});
        let create = json!({"stream_name": "log", "config": consumer}).to_string();
        ask(self.leader, "$JS.API.CONSUMER.CREATE.log.all", &create)?;
        let (began, is_over) = (Instant::now(), AtomicBool::new(false));
        thread::scope(|scope| {
            let start = |_| scope.spawn(|| consume(self.leader, batch, &is_over));
            let readers: Vec<_> = (0..clients).map(start).collect();
            let rate = self.publish(record_bytes, (clients, window), time).and_then(|_| {
                loop {
                    let info = ask(self.leader, "$JS.API.CONSUMER.INFO.log.all", "")?;
                    if info["num_pending"] == 0 && info["num_ack_pending"] == 0 {
                        let records =
                            info["ack_floor"]["stream_seq"].as_f64().context("no floor")?;
                        return Ok(records / began.elapsed().as_secs_f64());
                    }
                    ensure!(began.elapsed() < time + PATIENCE, "NATS has not caught up: {info}");
                    thread::sleep(Duration::from_millis(10));
                }
            });
            is_over.store(true, Ordering::Relaxed);
            readers.into_iter().try_for_each(|it| it.join().expect("a reader does not panic"))?;
            rate
        })
    }
}

/// Keeps two pulls open, so that it never waits for a round trip. It does not wait for its
/// acknowledgements to be confirmed either.
fn consume(server: SocketAddr, batch: usize, is_over: &AtomicBool) -> Result<()> {
    let mut connection = Connection::open(server, Duration::from_millis(500))?;
    let (pull, mut asked) = (json!({"batch": batch}).to_string(), 0);
    loop {
        while asked <= batch {
            connection.request("$JS.API.CONSUMER.MSG.NEXT.log.all", pull.as_bytes())?;
            asked += batch;
        }
        match connection.reply() {
            Ok(_) => write!(connection.output, "PUB {} 0\r\n\r\n", connection.reply_to)?,
            Err(_) if is_over.load(Ordering::Relaxed) => return Ok(()),
            Err(error) if error.downcast_ref().is_some_and(is_timeout) => continue,
            Err(error) => return Err(error),
        }
        asked -= 1;
    }
}

fn is_timeout(error: &std::io::Error) -> bool {
    error.kind() == std::io::ErrorKind::WouldBlock
}

fn publish(
    server: SocketAddr,
    bytes: usize,
    window: usize,
    end: Instant,
) -> Result<Histogram<u64>> {
    let (mut connection, record) = (Connection::open(server, PATIENCE)?, vec![b'r'; bytes]);
    let (mut sent_at, mut latency_us) = (VecDeque::new(), Histogram::new(3)?);
    loop {
        while sent_at.len() < window && Instant::now() < end {
            sent_at.push_back(Instant::now());
            connection.request("log", &record)?;
        }
        let Some(sent_at) = sent_at.pop_front() else { return Ok(latency_us) };
        let reply = connection.reply()?;
        ensure!(reply.starts_with(b"{\"stream\""), "NATS answered {}", reply.escape_ascii());
        latency_us.record(sent_at.elapsed().as_micros() as u64)?;
    }
}

fn ask(server: SocketAddr, subject: &str, body: &str) -> Result<Value> {
    // A server that has no leader yet does not answer.
    let mut connection = Connection::open(server, Duration::from_secs(2))?;
    connection.request(subject, body.as_bytes())?;
    let answer: Value = serde_json::from_slice(connection.reply()?)?;
    ensure!(answer["error"].is_null(), "NATS answered {answer}");
    Ok(answer)
}

struct Connection {
    input: BufReader<TcpStream>,
    output: BufWriter<TcpStream>,
    inbox: String,
    /// Where the sender of the last message wants its answer.
    reply_to: String,
    buffer: Vec<u8>,
}

impl Connection {
    fn open(server: SocketAddr, timeout: Duration) -> Result<Connection> {
        let stream = TcpStream::connect(server)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        let inbox = format!("in.{}", stream.local_addr()?.port());
        let mut output = BufWriter::with_capacity(64 << 10, stream.try_clone()?);
        write!(output, "CONNECT {{\"verbose\":false}}\r\nSUB {inbox} 1\r\n")?;
        Ok(Connection {
            input: BufReader::with_capacity(64 << 10, stream),
            output,
            inbox,
            reply_to: String::new(),
            buffer: vec![],
        })
    }

    fn request(&mut self, subject: &str, body: &[u8]) -> Result<()> {
        write!(self.output, "PUB {subject} {} {}\r\n", self.inbox, body.len())?;
        self.output.write_all(body)?;
        Ok(self.output.write_all(b"\r\n")?)
    }

    /// The next reply. Requests are sent when there is none to read.
    fn reply(&mut self) -> Result<&[u8]> {
        loop {
            if self.input.buffer().is_empty() {
                self.output.flush()?;
            }
            self.buffer.clear();
            self.input.read_until(b'\n', &mut self.buffer)?;
            let mut words = str::from_utf8(&self.buffer)?.split_whitespace();
            match words.next().context("NATS closed the connection")? {
                "INFO" => {}
                "PING" => self.output.write_all(b"PONG\r\n")?,
                "MSG" => {
                    let bytes: usize = words.next_back().unwrap_or_default().parse()?;
                    words.nth(2).unwrap_or_default().clone_into(&mut self.reply_to);
                    self.buffer.resize(bytes + 2, 0);
                    self.input.read_exact(&mut self.buffer)?;
                    return Ok(&self.buffer[..bytes]);
                }
                _ => bail!("NATS said {}", self.buffer.escape_ascii()),
            }
        }
    }
}
