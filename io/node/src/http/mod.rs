//! The connections of the `http` port, on a thread of their own. Each gets one answer, which
//! `routes` makes.

mod routes;

use std::io::{self, IoSlice};
use std::time::{Duration, Instant};

use htring_core::types::Moment;
use htring_net::connections::{Connections, Policy};
use htring_net::poller::{Notifier, Poller, Token};
use htring_net::stream::Stream;
use socket2::Socket;

use crate::security::Watch;
use crate::supervisor::Supervisor;
use routes::{Answer, Routes};

/// Every connection stays a stranger, so idle ones cannot keep a probe out.
const POLICY: Policy = Policy {
    port_token: Token::ClientPort,
    max_strangers: 32,
    stranger_limit: Duration::from_secs(5),
    keepalive: Duration::from_secs(5),
};
const MAX_REQUEST_BYTES: usize = 8 << 10;
const NEEDS_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Length: 28\r\nConnection: close\r\n\r\n\
                           this port requires https://\n";

struct Exchange {
    stream: Stream,
    request: Vec<u8>,
    /// The response, and how much of it has left.
    response: Option<(Vec<u8>, usize)>,
}

/// Serves until `is_over`, which is asked when `notifier` is notified.
pub(super) fn serve(
    listener: &Socket,
    notifier: &Notifier,
    supervisor: &Supervisor,
    is_over: impl Fn() -> bool,
) -> io::Result<()> {
    let mut poller = Poller::new(notifier)?;
    let mut exchanges = Connections::<Exchange>::new([listener], poller.registry(), POLICY)?;
    let began = Instant::now();
    let mut routes = Routes::new(supervisor);
    let credentials = supervisor.keyring.watch();
    poller.tick_every(Duration::from_secs(1));
    while !is_over() {
        for (token, readiness) in poller.events(true) {
            match token {
                Token::Client(place) => {
                    if let Some(id) = exchanges.at(place) {
                        exchanges[id].stream.notice(readiness);
                    }
                }
                _ => exchanges.notice_ports(),
            }
        }
        routes.begin_round();
        exchanges.retain(|_, exchange| {
            matches!(exchange.advance(&credentials, &mut |path| routes.answer(path)), Ok(false))
        });
        let now = Moment::default() + began.elapsed();
        for _ in 0..POLICY.max_strangers / 2 {
            let Some((socket, _)) = exchanges.accept() else { break };
            exchanges.add(socket, now, |_, stream| Exchange {
                stream: stream.accepting(credentials.current().tls.as_ref()),
                request: Vec::new(),
                response: None,
            });
        }
        while let Some(id) = exchanges.unwelcome(now) {
            exchanges.remove(id);
        }
        if exchanges.has_callers() {
            notifier.notify();
        }
    }
    Ok(())
}

impl Exchange {
    /// True when it is over.
    fn advance(
        &mut self,
        credentials: &Watch,
        answer: &mut impl FnMut(&str) -> Answer,
    ) -> io::Result<bool> {
        if self.stream.can_shake() && !credentials.shake(&mut self.stream, "http", NEEDS_TLS) {
            return Ok(true);
        }
        while self.response.is_none() && self.stream.is_readable() {
            self.request.extend_from_slice(self.stream.read(&mut [0; 2048])?);
            self.response = respond(&self.request, answer).map(|response| (response, 0));
        }
        let Some((response, written)) = &mut self.response else { return Ok(false) };
        *written += self.stream.write(&[IoSlice::new(&response[*written..])])?;
        Ok(*written == response.len() && self.stream.is_flushed())
    }
}

/// `None` if more of the request must come.
fn respond(bytes: &[u8], answer: &mut impl FnMut(&str) -> Answer) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let answer = match (request.parse(bytes), request.method, request.path) {
        (Ok(httparse::Status::Partial), ..) if bytes.len() <= MAX_REQUEST_BYTES => return None,
        (Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders), ..) => {
            Answer::text("431 Request Header Fields Too Large", "the limit is 64 headers and 8 KiB")
        }
        (Ok(_), Some("GET" | "HEAD"), Some(path)) => answer(path.split('?').next().unwrap_or(path)),
        (Ok(_), ..) => Answer::text("405 Method Not Allowed", "use GET"),
        (Err(_), ..) => Answer::text("400 Bad Request", "this port speaks plain HTTP/1.1"),
    };
    let Answer { status, content_type, headers, body } = answer;
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n{headers}\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Some((head + if request.method == Some("HEAD") { "" } else { &body }).into_bytes())
}

/// Answers `bytes` as a request.
#[cfg(feature = "fuzzing")]
pub fn fuzz(bytes: &[u8]) -> bool {
    let response = respond(bytes, &mut |_| Answer::text("200 OK", ""));
    assert!(response.is_some() || bytes.len() <= MAX_REQUEST_BYTES);
    response.is_some_and(|response| response.starts_with(b"HTTP/1.1 200"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response(request: &[u8]) -> Option<String> {
        let response = respond(request, &mut |path| Answer::text("200 OK", &format!("<{path}>")))?;
        Some(String::from_utf8(response).unwrap())
    }

    #[test]
    fn a_request_is_answered_once_it_is_whole_or_cannot_be_right() {
        assert_eq!(response(b"GET /readyz HTTP/1.1\r\nHost: a\r\n"), None);
        assert!(
            response(b"GET /readyz?verbose HTTP/1.0\r\n\r\n")
                .unwrap()
                .ends_with("\r\n\r\n</readyz>\n")
        );
        assert!(response(b"HEAD /readyz HTTP/1.1\r\n\r\n").unwrap().ends_with("close\r\n\r\n"));
        let endless = [b"GET /".as_slice(), &[b'a'; MAX_REQUEST_BYTES]].concat();
        for (request, code) in
            [(&b"PUT / HTTP/1.1\r\n\r\n"[..], 405), (b"\x16\x03\x01", 400), (&endless, 431)]
        {
            assert!(response(request).unwrap().starts_with(&format!("HTTP/1.1 {code} ")));
        }
    }
}
