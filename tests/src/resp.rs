//! A Redis connection that hides nothing: it never retries, and keeps each reply's type.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use htring_kv::Op;
use rustls::{ClientConfig, ClientConnection};

use crate::harness::PATIENCE;

/// A reply. Each variant starts with the byte that marks its type on the wire.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A status, an error, an integer, or one of the nulls.
    Line(String),
    /// A string with a length.
    Bulk(u8, Vec<u8>),
    /// An array, a set, or a map with its keys and values in turn.
    List(u8, Vec<Value>),
}

impl Value {
    /// The number of an integer reply.
    pub fn integer(&self) -> Option<i64> {
        let Value::Line(line) = self else { return None };
        line.strip_prefix(':')?.parse().ok()
    }

    /// The bytes of a string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Value::Bulk(_, bytes) = self else { panic!("{self} is not a string") };
        bytes
    }

    /// The items of a list.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        let Value::List(_, items) = self else { panic!("{self} is not a list") };
        items
    }

    /// Whether this is an error whose first word is `code`.
    pub fn is_error(&self, code: &str) -> bool {
        matches!(self, Value::Line(line) if line.starts_with(&format!("-{code} ")))
    }

    /// Reads one reply.
    pub fn read(input: &mut impl BufRead) -> io::Result<Value> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let text = String::from_utf8_lossy(line);
        Ok(match (line[0], text[1..].parse::<usize>()) {
            (kind @ (b'$' | b'='), Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(len), b"\r\n");
                Value::Bulk(kind, bytes)
            }
            (kind @ (b'*' | b'~' | b'%' | b'>'), Ok(len)) => {
                let items =
                    (0..if kind == b'%' { 2 * len } else { len }).map(|_| Value::read(input));
                Value::List(kind, items.collect::<io::Result<_>>()?)
            }
            _ => Value::Line(text.into()),
        })
    }
}

/// A line as it is, a string after `$`, and a list in brackets after its mark.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Line(line) => f.write_str(line),
            Value::Bulk(kind, bytes) => write!(f, "{}'{}'", *kind as char, bytes.escape_ascii()),
            Value::List(kind, items) => write!(f, "{}{items:?}", *kind as char),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        format!("{self}").as_str() == *text
    }
}

/// A command, as clients send it.
pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        bytes.extend(format!("${}\r\n", arg.len()).bytes());
        bytes.extend(arg);
        bytes.extend(b"\r\n");
    }
    bytes
}

/// Commands between semicolons, as the state machine takes them after a header.
pub fn kv_commands(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for command in text.split(';') {
        let words: Vec<_> = command.split_whitespace().collect();
        let op = Op::ALL.iter().find(|op| format!("{op:?}").eq_ignore_ascii_case(words[0]));
        htring_kv::encode(&mut bytes, *op.unwrap(), words[1..].iter().map(|word| word.as_bytes()));
    }
    bytes
}

struct Transport {
    socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

/// A blocking connection.
pub struct Connection(BufReader<Transport>);

impl Connection {
    /// Connects. Every later wait fails after [`PATIENCE`].
    pub fn open(address: SocketAddr) -> io::Result<Connection> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Connection(BufReader::new(Transport { socket: stream, tls: None })))
    }

    /// The same with TLS, whose handshake is over when this returns.
    pub fn open_tls(address: SocketAddr, config: &Arc<ClientConfig>) -> io::Result<Connection> {
        let mut connection = Self::open(address)?;
        let Transport { socket, tls } = connection.0.get_mut();
        let new = ClientConnection::new(config.clone(), address.ip().into());
        tls.insert(new.map_err(io::Error::other)?.into()).complete_io(socket)?;
        Ok(connection)
    }

    /// The socket.
    pub fn stream(&self) -> &TcpStream {
        &self.0.get_ref().socket
    }

    /// Writes any bytes.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        let Transport { socket, tls } = self.0.get_mut();
        let Some(tls) = tls else { return socket.write_all(bytes.as_ref()) };
        let mut stream = rustls::Stream::new(&mut **tls, socket);
        stream.write_all(bytes.as_ref()).and_then(|()| stream.flush())
    }

    /// Reads one reply.
    pub fn receive(&mut self) -> io::Result<Value> {
        Value::read(&mut self.0)
    }

    /// Reads exactly as many bytes as `buffer` has.
    pub fn receive_bytes(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact(buffer)
    }

    /// Sends commands that are separated by semicolons in one write, and reads their replies.
    pub fn try_pipeline(&mut self, commands: &str) -> io::Result<Vec<Value>> {
        let words = |command: &str| encode(&command.split_whitespace().collect::<Vec<_>>());
        self.send(commands.split(';').flat_map(words).collect::<Vec<_>>())?;
        commands.split(';').map(|_| self.receive()).collect()
    }

    /// The same, where the connection must hold.
    #[track_caller]
    pub fn pipeline(&mut self, commands: &str) -> Vec<Value> {
        self.try_pipeline(commands).unwrap()
    }

    /// Runs one command, whose words are separated by spaces.
    #[track_caller]
    pub fn call(&mut self, command: &str) -> Value {
        self.pipeline(command).remove(0)
    }

    /// Runs one command.
    pub fn try_call_args(&mut self, args: &[&[u8]]) -> io::Result<Value> {
        self.send(encode(args))?;
        self.receive()
    }

    /// The same, where the connection must hold.
    #[track_caller]
    pub fn call_args(&mut self, args: &[&[u8]]) -> Value {
        self.try_call_args(args).unwrap()
    }

    /// Waits, and says whether the server closes the connection without another word.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }
}
