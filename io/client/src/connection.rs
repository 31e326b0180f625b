//! One connection to one shard of one node.

use std::io;

use htring_core::types::Moment;
use htring_core::wire::client::{Request, Response};
use mio::event::Event;

use crate::direct::Direct;
use crate::framed::Framed;

pub(super) enum Connection {
    Framed(Box<Framed>),
    Direct(Direct),
}

impl Connection {
    pub(super) fn notice(&mut self, event: &Event) {
        if let Self::Framed(framed) = self {
            framed.notice(event);
        }
    }

    pub(super) fn send(&mut self, request: Request) {
        match self {
            Self::Framed(framed) => framed.send(request),
            Self::Direct(direct) => direct.send(request),
        }
    }

    pub(super) fn flush(&mut self) {
        if let Self::Framed(framed) = self {
            framed.flush();
        }
    }

    pub(super) fn is_broken(&self) -> bool {
        matches!(self, Self::Framed(framed) if framed.is_broken())
    }

    pub(super) fn receive(&mut self, now: Moment) -> io::Result<Option<Response>> {
        match self {
            Self::Framed(framed) => framed.receive(now),
            Self::Direct(direct) => direct.receive(),
        }
    }

    /// Whether TLS has been set up since the last call.
    pub(super) fn take_shaken(&mut self) -> bool {
        match self {
            Self::Framed(framed) => std::mem::take(&mut framed.has_shaken),
            Self::Direct(_) => false,
        }
    }

    /// Whether the other side has shown life since the last call. A shard that runs us is alive.
    pub(super) fn take_heard(&mut self) -> bool {
        match self {
            Self::Framed(framed) => std::mem::take(&mut framed.heard),
            Self::Direct(_) => true,
        }
    }
}
