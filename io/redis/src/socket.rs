//! A connection's buffers.
//!
//! Many clients write a whole pipeline before they read a reply. So a client that does not read
//! first has its replies buffered, then its commands, and only then is made to wait.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use htring_io::service::Connection;
use htring_node::security;
use htring_resp::{Parser, Protocol};

use crate::batch::RUN_BYTES;
use crate::buffer::{Buffer, Output};
use crate::clients::SharedBytes;
use crate::port::Shared;
use crate::time::timeout;

const MAX_UNSENT_BYTES: usize = 16 << 20;
const MAX_UNREAD_BYTES: usize = 64 << 20;
const FIRST_READ_BYTES: usize = Parser::MAX_UNAUTHENTICATED_BYTES;
const TIGHT_READ_BYTES: usize = 16 << 10;
/// Fewer shared bytes than this are copied, and so keep no large page in memory.
const SHARE_BYTES: usize = 4 << 10;
/// How long a client may take no reply, when nothing else can be done for it.
const MAX_STALL: Duration = Duration::from_secs(30);
/// Closing with input unread resets the connection, and the client may then miss the last reply.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Socket<'a> {
    stream: Connection,
    shared: &'a Shared,
    id: u64,
    admitted: bool,
    input: Buffer,
    output: Output,
    /// While this is set, replies go into it and are dropped.
    muted: Option<Vec<u8>>,
    /// The client will send no more. It may still be reading.
    ended: bool,
    /// What the connection holds elsewhere.
    other_bytes: usize,
    reported_bytes: usize,
}

impl<'a> Socket<'a> {
    pub(super) fn new(stream: Connection, admitted: bool, shared: &'a Shared, id: u64) -> Self {
        let (input, output) = Default::default();
        Socket {
            stream,
            shared,
            admitted,
            id,
            input,
            output,
            muted: None,
            ended: false,
            other_bytes: 0,
            reported_bytes: 0,
        }
    }

    /// A client that has not given the password gets little time, and gives way to newer ones.
    pub(super) fn set_admitted(&mut self, admitted: bool) {
        if std::mem::replace(&mut self.admitted, admitted) != admitted {
            self.stream.set_admitted(admitted);
        }
    }

    pub(super) fn unread(&self) -> &[u8] {
        self.input.rest()
    }

    pub(super) fn consume(&mut self, bytes: usize) {
        self.shared.stats.input_bytes.update(|all| all + bytes as u64);
        self.input.take(bytes);
    }

    pub(super) fn output(&mut self) -> &mut Vec<u8> {
        self.muted.as_mut().unwrap_or(&mut self.output.own.bytes)
    }

    pub(super) fn set_muted(&mut self, muted: bool) {
        self.muted = muted.then(Vec::new);
    }

    /// Adds the messages that have come for a subscriber, which no CLIENT REPLY holds back.
    pub(super) fn take_mail(&mut self, protocol: Protocol) {
        self.unmuted(|socket| {
            for message in socket.shared.clients.take_mail(socket.id) {
                // The first byte is all that differs between the protocols.
                socket.output().push(if protocol == Protocol::Resp2 { b'*' } else { b'>' });
                socket.output_shared(&message, 1..message.bytes().len());
            }
        });
    }

    pub(super) fn unmuted(&mut self, write: impl FnOnce(&mut Self)) {
        let muted = self.muted.take();
        write(self);
        self.muted = muted;
    }

    /// Adds bytes to the output that other connections may be sending too.
    pub(super) fn output_shared(&mut self, shared: &Rc<SharedBytes>, range: Range<usize>) {
        if range.len() < SHARE_BYTES || self.muted.is_some() {
            return self.output().extend_from_slice(&shared.bytes()[range]);
        }
        self.output.splice(shared.clone(), range);
        self.shared.clients.share(self.id, shared);
    }

    fn sent(&mut self, count: usize) {
        self.shared.stats.output_bytes.update(|all| all + count as u64);
        if self.output.take(count) {
            self.shared.clients.unshare(self.id);
        }
    }

    /// Reports that the connection holds `bytes` more, until the next [`account`](Self::account).
    pub(super) fn account_more(&mut self, bytes: usize) {
        self.account(self.other_bytes + bytes);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended
    }

    /// Reports, and returns, all that the connection holds, given what is outside these buffers.
    pub(super) fn account(&mut self, other_bytes: usize) -> usize {
        self.other_bytes = other_bytes;
        let bytes = self.input.bytes.capacity() + self.output.own.bytes.capacity() + other_bytes;
        if std::mem::replace(&mut self.reported_bytes, bytes) != bytes {
            self.shared.clients.hold(self.id, bytes);
        }
        bytes
    }

    pub(super) fn trim(&mut self) {
        self.output.own.bytes.shrink_to_fit();
        self.input.compact();
        self.input.bytes.shrink_to_fit();
    }

    /// Sends what the socket takes without waiting.
    pub(super) fn send_some(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            match self.stream.try_write(self.output.front()) {
                Ok(count) => self.sent(count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        self.account(self.other_bytes);
        Ok(())
    }

    /// Waits for one write or, if the input has room for it, one read. It can be cancelled.
    async fn exchange(&mut self, may_read: bool) -> io::Result<()> {
        self.account(self.other_bytes);
        let may_read = may_read && !self.ended && self.input.spare_bytes() > 0;
        tokio::select! {
            biased;
            count = self.stream.write(self.output.front()), if !self.output.is_empty() => self.sent(count?),
            count = self.stream.read(&mut self.input.bytes), if may_read => self.ended = count? == 0,
            else => std::future::pending().await,
        }
        Ok(())
    }

    /// Waits until more input has come or it has ended, and sends replies meanwhile.
    ///
    /// The command that has begun has at least `needs_bytes`. This can be cancelled.
    pub(super) async fn receive(&mut self, needs_bytes: usize, may_grow: bool) -> io::Result<()> {
        let before = self.unread().len();
        let mut total = needs_bytes.max(FIRST_READ_BYTES);
        if total > self.input.bytes.capacity() {
            if total > RUN_BYTES && self.input.bytes.capacity() <= RUN_BYTES {
                self.shared.clients.wait_for_memory(&self.shared.shard).await;
            }
            // A command of many arguments declares them one at a time.
            total = total.max(before + before / 2);
        }
        self.input.reserve(total);
        while self.unread().len() == before && !self.ended {
            self.exchange(true).await?;
        }
        // The more of a pipeline that one request takes, the less each command costs.
        let most = if self.shared.clients.is_tight() { TIGHT_READ_BYTES } else { RUN_BYTES };
        while may_grow && self.input.spare_bytes() == 0 && self.unread().len() < most {
            self.input.reserve(most.min(self.unread().len() * 2));
            self.read_some();
        }
        Ok(())
    }

    /// Reads what has come, without waiting. An error will come again at the next wait.
    fn read_some(&mut self) {
        if self.input.spare_bytes() > 0 {
            _ = self.stream.try_read(&mut self.input.bytes);
        }
    }

    /// Whether the client has closed its side, as far as can be told without waiting.
    pub(super) fn has_left(&mut self) -> bool {
        self.input.reserve(self.unread().len().min(MAX_UNREAD_BYTES) + FIRST_READ_BYTES);
        while !self.ended && self.input.spare_bytes() > 0 {
            match self.stream.try_read(&mut self.input.bytes) {
                Ok(count) => self.ended = count == 0,
                Err(error) => return error.kind() != ErrorKind::WouldBlock,
            }
        }
        self.ended
    }

    /// Whether the client has sent anything that has not been consumed.
    pub(super) fn has_more(&mut self) -> bool {
        self.input.reserve(FIRST_READ_BYTES);
        if self.unread().is_empty() {
            self.read_some();
        }
        !self.unread().is_empty()
    }

    /// Reads ahead of the parser, as far as a client may be.
    async fn exchange_ahead(&mut self) -> io::Result<()> {
        let unread = self.unread().len();
        if self.input.spare_bytes() == 0 && unread < MAX_UNREAD_BYTES {
            self.input.reserve((unread * 2).clamp(FIRST_READ_BYTES, MAX_UNREAD_BYTES));
        }
        self.exchange(true).await
    }

    /// Waits until few enough replies are unsent that more may be made.
    pub(super) async fn make_room(&mut self) -> io::Result<()> {
        self.muted.iter_mut().for_each(Vec::clear);
        if self.output.len() >= RUN_BYTES {
            self.send_some()?;
        }
        while self.output.len() > MAX_UNSENT_BYTES {
            timeout(&self.shared.shard, MAX_STALL, self.exchange_ahead()).await.inspect_err(
                |_| {
                    self.shared
                        .clients
                        .warn(format_args!("closed a Redis client that reads no replies"));
                },
            )??;
        }
        Ok(())
    }

    /// Sends replies while `work` runs.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> io::Result<T> {
        let mut work = pin!(work);
        while !self.output.is_empty() {
            tokio::select! {
                biased;
                result = &mut work => return Ok(result),
                sent = self.exchange(false) => sent?,
            }
        }
        Ok(work.await)
    }

    /// Like [`Socket::during`], but gives `None` when the client stops sending.
    pub(super) async fn unless_ended<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> io::Result<Option<T>> {
        let mut work = pin!(work);
        while !self.ended {
            tokio::select! {
                biased;
                result = &mut work => return Ok(Some(result)),
                moved = self.exchange_ahead() => moved?,
            }
        }
        Ok(None)
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            timeout(&self.shared.shard, MAX_STALL, self.exchange(false)).await??;
        }
        Ok(())
    }

    /// Sends the last replies, and gives the client a moment to see them.
    pub(super) async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        timeout(&self.shared.shard, MAX_STALL, security::flush(&self.stream)).await??;
        self.stream.shutdown()?;
        (self.input, self.output) = Default::default();
        self.input.reserve(FIRST_READ_BYTES);
        let shared = self.shared;
        timeout(&shared.shard, LINGER, async {
            while !self.ended {
                self.input.bytes.clear();
                self.exchange(true).await?;
            }
            Ok(())
        })
        .await?
    }
}
