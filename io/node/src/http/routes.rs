//! What the `http` port says at each path.

use std::time::Instant;

use crate::counters::Sample;
use crate::live::{self, History};
use crate::metrics;
use crate::samples::{self, Samples};
use crate::supervisor::Supervisor;

/// The page may load nothing but its own files, and run no script that is written into it.
const PAGE_HEADERS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; \
    style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'\r\n\
    X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n";

pub(super) struct Answer {
    /// The code, and its reason phrase.
    pub(super) status: &'static str,
    pub(super) content_type: &'static str,
    /// Further header lines, each with its CRLF.
    pub(super) headers: &'static str,
    pub(super) body: String,
}

impl Answer {
    /// Plain text, to which this adds the last line feed.
    pub(super) fn text(status: &'static str, lines: &str) -> Self {
        let content_type = "text/plain; charset=utf-8";
        Self { status, content_type, headers: "", body: format!("{lines}\n") }
    }

    fn ok(content_type: &'static str, body: String) -> Self {
        Self { status: "200 OK", content_type, headers: "", body }
    }

    fn part_of_page(content_type: &'static str, body: impl Into<String>) -> Self {
        Self { headers: PAGE_HEADERS, ..Self::ok(content_type, body.into()) }
    }
}

pub(super) struct Routes<'a> {
    supervisor: &'a Supervisor,
    shards: Samples,
    /// All who ask in one round share the samples, so a stuck shard delays them only once.
    round: Option<Vec<Sample>>,
    history: History,
}

impl<'a> Routes<'a> {
    pub(super) fn new(supervisor: &'a Supervisor) -> Self {
        Self {
            supervisor,
            shards: Samples::new(supervisor),
            round: None,
            history: History::default(),
        }
    }

    /// To be called each time that the thread wakes, and at least once a second.
    pub(super) fn begin_round(&mut self) {
        self.round = None;
        let now = Instant::now();
        // A stopping shard may have ended, and would be waited for.
        if self.history.is_due(now) && !self.supervisor.is_stopping() {
            let samples = self.samples();
            self.history.record(now, samples);
        }
    }

    /// `path` is without its query.
    pub(super) fn answer(&mut self, path: &str) -> Answer {
        match path {
            "/" => Answer::part_of_page("text/html; charset=utf-8", live::HTML),
            "/page.css" => Answer::part_of_page("text/css; charset=utf-8", live::STYLE),
            "/page.js" => Answer::part_of_page("text/javascript; charset=utf-8", live::SCRIPT),
            "/live.json" => {
                Answer::part_of_page("application/json", live::json(&self.samples(), &self.history))
            }
            "/metrics" => {
                let text = metrics::render(self.samples(), Some(&self.supervisor.keyring));
                Answer::ok(metrics::CONTENT_TYPE, text)
            }
            "/healthz" => self.probe(false),
            "/readyz" => self.probe(true),
            _ => Answer::text("404 Not Found", "try /, /metrics, /healthz or /readyz"),
        }
    }

    fn samples(&mut self) -> Vec<Sample> {
        self.round.get_or_insert_with(|| self.shards.take(self.supervisor)).clone()
    }

    fn probe(&mut self, must_serve: bool) -> Answer {
        let troubles = samples::troubles(&self.samples(), self.supervisor, must_serve);
        match troubles.is_empty() {
            true => Answer::text("200 OK", "ok"),
            false => Answer::text("503 Service Unavailable", &troubles.join("\n")),
        }
    }
}
