//! Producers and readers on the Redis port. They copy as little as they can, since they share the
//! processors with the nodes.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use htring_tests::harness::PATIENCE;
use htring_tests::resp::encode;

pub(super) struct Connection {
    input: BufReader<TcpStream>,
    line: Vec<u8>,
}

impl Connection {
    pub(super) fn open(port: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(port)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { input: BufReader::with_capacity(256 << 10, stream), line: Vec::new() })
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.input.get_ref().write_all(bytes)?)
    }

    /// Sends a command whose words are separated by spaces.
    pub(super) fn ask(&mut self, command: &str) -> Result<()> {
        self.send(&encode(&command.split(' ').collect::<Vec<_>>()))
    }

    fn line(&mut self) -> Result<&str> {
        self.line.clear();
        self.input.read_until(b'\n', &mut self.line)?;
        match str::from_utf8(&self.line)?.strip_suffix("\r\n") {
            Some(line) if !line.starts_with('-') => Ok(line),
            Some(error) => bail!("htring answered {error}"),
            None => bail!("htring closed the connection"),
        }
    }

    /// An integer, or the length of a string or a list. That of a null is 0.
    pub(super) fn number(&mut self) -> Result<u64> {
        let line = self.line()?;
        Ok(line.get(1..).context("an empty reply")?.parse::<i64>()?.max(0) as u64)
    }

    pub(super) fn call(&mut self, command: &str) -> Result<u64> {
        self.ask(command)?;
        self.number()
    }

    pub(super) fn expect_ok(&mut self) -> Result<()> {
        let line = self.line()?;
        ensure!(line == "+OK", "htring answered {line}");
        Ok(())
    }

    pub(super) fn skip_string(&mut self) -> Result<()> {
        let mut left = self.number()? as usize + 2;
        while left > 0 {
            let bytes = self.input.fill_buf()?.len().min(left);
            ensure!(bytes > 0, "htring closed the connection");
            self.input.consume(bytes);
            left -= bytes;
        }
        Ok(())
    }

    /// The ids of a list of entries.
    pub(super) fn entries(&mut self) -> Result<Vec<String>> {
        let entry = |this: &mut Self| {
            ensure!(this.number()? == 2 && this.number()? > 0, "an entry starts with its id");
            let id = this.line()?.to_owned();
            (0..this.number()?).try_for_each(|_| this.skip_string())?;
            Ok(id)
        };
        (0..self.number()?).map(|_| entry(self)).collect()
    }
}

pub(super) fn xadd(stream: &str, bytes: usize) -> Vec<u8> {
    encode(&["XADD", stream, "*", "d", &"r".repeat(bytes)])
}

/// One producer on each port, with up to `window` entries unanswered, for as long as `goes_on`. That
/// is told how many the producer has sent. Returns how many all have added.
pub(super) fn produce(
    ports: &[SocketAddr],
    (stream, bytes): (&str, usize),
    window: usize,
    goes_on: impl Fn(u64) -> bool + Sync,
) -> Result<u64> {
    let half = (window / 2) as u64;
    let pipeline = xadd(stream, bytes).repeat(window / 2);
    on_each(ports, |mut connection| {
        let (mut sent, mut added) = (0, 0);
        loop {
            while sent - added <= half && goes_on(sent) {
                connection.send(&pipeline)?;
                sent += half;
            }
            if added == sent {
                return Ok(added);
            }
            (0..half).try_for_each(|_| connection.skip_string())?;
            added += half;
        }
    })
}

/// Runs `work` on a thread for each port, and sums up the results.
pub(super) fn on_each(
    ports: &[SocketAddr],
    work: impl Fn(Connection) -> Result<u64> + Sync,
) -> Result<u64> {
    thread::scope(|scope| {
        let work = &work;
        let start = |&port| scope.spawn(move || work(Connection::open(port)?));
        let threads: Vec<_> = ports.iter().map(start).collect();
        threads.into_iter().map(|thread| thread.join().expect("a client does not panic")).sum()
    })
}
