//! Clients' sessions: each request batch runs once and in order, and a repeat gets the first reply.
//!
//! Whether a request batch runs never depends on the replies that are kept, so a node without a
//! state machine reaches the same verdicts.
//!
//! It owns each session's next sequence, which only rises, and a bounded store of replies. Sessions
//! expire by the log's time, so all nodes drop the same ones. This takes the place of the paper's
//! check for a learned request (Algorithm 1, line 12).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Fixed, as_is};
use crate::types::{SessionId, Time};
use crate::wire::WireError;
use crate::wire::batch::Label;
use crate::wire::client::{Done, Outcome};
use crate::wire::packed::Packed;

const IDLE_LIFE: Duration = Duration::from_secs(600);
const SWEEP_PERIOD: Duration = Duration::from_secs(60);
const MAX_SESSIONS: usize = 1 << 16;
const SESSION_REPLY_BYTES: usize = 16 << 20;
const ALL_REPLY_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Default, Hash)]
struct Session {
    next_sequence: u64,
    used_at: Time,
    /// The replies that the client may not have seen, in the order of their sequences.
    replies: VecDeque<Done>,
    reply_bytes: usize,
}

fn cost_bytes(done: &Done) -> usize {
    128 + done.replies.bytes().len()
}

impl Session {
    /// Forgets the oldest replies while `should` says so, and returns the bytes freed.
    fn forget(&mut self, should: impl Fn(&Self, &Done) -> bool) -> usize {
        let before = self.reply_bytes;
        while self.replies.front().is_some_and(|oldest| should(self, oldest)) {
            self.reply_bytes -= self.replies.pop_front().map_or(0, |done| cost_bytes(&done));
        }
        assert_eq!(self.replies.is_empty(), self.reply_bytes == 0);
        before - self.reply_bytes
    }
}

pub(super) enum Verdict {
    Run,
    Repeat,
    Skip(Outcome),
}

#[derive(Debug, Clone, Default, Hash)]
pub(super) struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    last_id: SessionId,
    sweep_at: Time,
    reply_bytes: usize,
}

impl Sessions {
    /// Whoever knows a session's id can read its replies. A random `salt` makes the id private.
    pub(super) fn open(&mut self, now: Time, salt: u64) -> SessionId {
        if self.sessions.len() >= MAX_SESSIONS {
            // Many at once, so that the search for the idlest is rare.
            for id in self.idlest_first().into_iter().take(MAX_SESSIONS / 16) {
                self.reply_bytes -= self.sessions.remove(&id).map_or(0, |gone| gone.reply_bytes);
            }
        }
        // Ids follow the time, so that a cluster restored from a backup repeats none.
        self.last_id = SessionId(now.as_micros().max(self.last_id.0 + 1));
        let session = Session { next_sequence: 1, used_at: now, ..Session::default() };
        let salted = |n| SessionId::private(self.last_id.0.wrapping_add(salt).wrapping_add(n));
        let id = match salt {
            0 => self.last_id,
            _ => {
                (0..).map(salted).find(|id| !self.sessions.contains_key(id)).expect("few are open")
            }
        };
        self.sessions.insert(id, session);
        id
    }

    fn idlest_first(&self) -> Vec<SessionId> {
        let mut ids: Vec<_> = self.sessions.iter().map(|(&id, s)| (s.used_at, id)).collect();
        ids.sort_unstable();
        ids.into_iter().map(|(_, id)| id).collect()
    }

    pub(super) fn judge(&mut self, now: Time, label: Label) -> Verdict {
        let Some(session) = self.sessions.get_mut(&label.session) else {
            return Verdict::Skip(Outcome::Expired);
        };
        assert!(session.reply_bytes <= self.reply_bytes, "the total counts every session");
        assert!(session.reply_bytes <= SESSION_REPLY_BYTES);
        session.used_at = now;
        // The client has given up on all below the floor, so a late copy of those must not run.
        session.next_sequence = session.next_sequence.max(label.floor);
        self.reply_bytes -= session.forget(|_, oldest| oldest.sequence < label.floor);
        if label.sequence == session.next_sequence && label.sequence < u64::MAX {
            session.next_sequence += 1;
            return Verdict::Run;
        }
        if label.sequence > session.next_sequence {
            return Verdict::Skip(Outcome::Retry);
        }
        Verdict::Repeat
    }

    /// The reply that a request batch got when it ran, if that is still kept.
    pub(super) fn recall(&self, label: Label) -> Option<Done> {
        let replies = &self.sessions.get(&label.session)?.replies;
        let index = replies.binary_search_by_key(&label.sequence, |done| done.sequence).ok()?;
        Some(replies[index].clone())
    }

    /// Keeps the reply to the request batch that has just run, and gives it back.
    pub(super) fn remember(&mut self, id: SessionId, done: Done) -> Done {
        // A later request batch of the same instance may have pushed the session out.
        let Some(session) = self.sessions.get_mut(&id) else { return done };
        session.reply_bytes += cost_bytes(&done);
        self.reply_bytes += cost_bytes(&done);
        session.replies.push_back(done.clone());
        self.reply_bytes -= session.forget(|session, _| session.reply_bytes > SESSION_REPLY_BYTES);
        if self.reply_bytes > ALL_REPLY_BYTES {
            for id in self.idlest_first() {
                if self.reply_bytes > ALL_REPLY_BYTES / 2 {
                    let session = self.sessions.get_mut(&id).expect("just listed");
                    self.reply_bytes -= session.forget(|_, _| true);
                }
            }
        }
        done
    }

    pub(super) fn sweep(&mut self, now: Time) {
        if now >= self.sweep_at {
            self.sweep_at = now.saturating_add(SWEEP_PERIOD);
            self.sessions.retain(|_, session| now < session.used_at.saturating_add(IDLE_LIFE));
            self.reply_bytes = self.sessions.values().map(|session| session.reply_bytes).sum();
        }
    }

    pub(super) fn expire_all(&mut self) {
        self.sessions.clear();
        self.reply_bytes = 0;
    }

    pub(super) fn save(&self) -> Saved {
        let reply = |done: &Done| SavedReply {
            sequence: done.sequence,
            outcome: done.outcome,
            replies: done.replies.bytes().to_vec(),
        };
        let session = |(&id, session): (_, &Session)| SavedSession {
            id,
            next_sequence: session.next_sequence,
            used_at: session.used_at,
            replies: session.replies.iter().map(reply).collect(),
        };
        let sessions = self.sessions.iter().map(session).collect();
        Saved { last_id: self.last_id, sweep_at: self.sweep_at, sessions }
    }

    pub(super) fn load(saved: Saved) -> Result<Self, WireError> {
        let mut loaded =
            Self { last_id: saved.last_id, sweep_at: saved.sweep_at, ..Self::default() };
        for SavedSession { id, next_sequence, used_at, replies } in saved.sessions {
            loaded.sessions.insert(id, Session { next_sequence, used_at, ..Session::default() });
            for SavedReply { sequence, outcome, replies } in replies {
                let replies = Packed::parse(replies.into())?;
                loaded.remember(id, Done { sequence, outcome, replies });
            }
        }
        Ok(loaded)
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Saved {
    last_id: SessionId,
    sweep_at: Time,
    #[rkyv(with = Fixed)]
    sessions: Vec<SavedSession>,
}

#[derive(Archive, Serialize, Deserialize)]
struct SavedSession {
    id: SessionId,
    #[rkyv(with = Fixed)]
    next_sequence: u64,
    used_at: Time,
    #[rkyv(with = Fixed)]
    replies: Vec<SavedReply>,
}

#[derive(Archive, Serialize, Deserialize)]
struct SavedReply {
    #[rkyv(with = Fixed)]
    sequence: u64,
    outcome: Outcome,
    #[rkyv(with = Fixed)]
    replies: Vec<u8>,
}

as_is!(SavedSession, SavedReply);
