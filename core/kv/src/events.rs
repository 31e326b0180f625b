//! What writes leave behind for the ports: keyspace events, and names to wake.

use std::fmt;
use std::ops::BitOr;

use htring_core::Wakes;

use crate::channels::Scope;
use crate::store::{DATABASES, Store};

/// Past this many names since they were last taken, all waiters are woken instead.
const MAX_WAKES: usize = 4096;

/// The name that is woken when the [feed](crate::Feed) has news.
pub const FEED_WAKE_NAME: &[u8] = &[u8::MAX, u8::MAX];

/// The name that is woken when clients that are blocked on `key` should look again. Without a key,
/// it is the name for all keys of the database.
pub fn wake_name(database: u8, key: Option<&[u8]>) -> Vec<u8> {
    [&[database, key.is_some().into()], key.unwrap_or_default()].concat()
}

/// A set of the letters of `notify-keyspace-events`. Its bits are stored in snapshots.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Class(u16);

/// In the order of their bits, in which Redis also shows them. `A` stands for the first ten.
const LETTERS: &[u8; 14] = b"g$lshzxetdnKEm";

impl Class {
    pub(crate) const GENERIC: Class = Class(1);
    pub(crate) const STRING: Class = Class(1 << 1);
    pub(crate) const LIST: Class = Class(1 << 2);
    pub(crate) const SET: Class = Class(1 << 3);
    pub(crate) const HASH: Class = Class(1 << 4);
    pub(crate) const SORTED_SET: Class = Class(1 << 5);
    pub(crate) const EXPIRED: Class = Class(1 << 6);
    pub(crate) const STREAM: Class = Class(1 << 8);
    const ALL: Class = Class((1 << 10) - 1);
    pub(crate) const NEW: Class = Class(1 << 10);
    const KEYSPACE: Class = Class(1 << 11);
    const KEYEVENT: Class = Class(1 << 12);
    const MISS: Class = Class(1 << 13);

    pub(crate) fn parse(letters: &[u8]) -> Result<Class, &'static str> {
        let mut classes = Class::default();
        for letter in letters {
            classes = match LETTERS.iter().position(|known| known == letter) {
                Some(bit) => classes | Class(1 << bit),
                None if *letter == b'A' => classes | Class::ALL,
                None => return Err("Invalid event class character. Use 'Ag$lshzxeKEtdn'."),
            };
        }
        match classes.has(Class::MISS) {
            true => Err("a read is not in the log, so there are no key-miss events ('m')"),
            false => Ok(classes),
        }
    }

    pub(crate) fn bits(self) -> u16 {
        self.0
    }

    pub(crate) fn from_bits(bits: u64) -> Option<Class> {
        (bits < Class::MISS.0.into()).then_some(Class(bits as u16))
    }

    fn has(self, other: Class) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Class {
    type Output = Class;

    fn bitor(self, other: Class) -> Class {
        Class(self.0 | other.0)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, first) = if self.has(Class::ALL) { ("A", 10) } else { ("", 0) };
        let bits = (first..LETTERS.len()).filter(|&bit| self.has(Class(1 << bit)));
        write!(f, "{all}{}", bits.map(|bit| char::from(LETTERS[bit])).collect::<String>())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Notices {
    /// The events of the command that is running, each with its database and its key.
    events: Vec<(usize, &'static str, Box<[u8]>)>,
    wakes: Vec<Vec<u8>>,
    wakes_all: bool,
}

impl Notices {
    pub(crate) fn take_wakes(&mut self, wakes: &mut Wakes) {
        self.wakes.drain(..).for_each(|name| wakes.wake(&name));
        if std::mem::take(&mut self.wakes_all) {
            (0..DATABASES as u8).for_each(|database| wakes.wake(&wake_name(database, None)));
            wakes.wake(FEED_WAKE_NAME);
        }
    }

    fn wake(&mut self, is_known: impl Fn(&[u8]) -> bool, name: impl FnOnce() -> Vec<u8>) {
        if self.wakes.len() == MAX_WAKES {
            self.wakes_all = true;
        } else if !self.wakes.iter().rev().take(4).any(|known| is_known(known)) {
            self.wakes.push(name());
        }
    }

    pub(crate) fn wake_feed(&mut self) {
        self.wake(|known| known == FEED_WAKE_NAME, || FEED_WAKE_NAME.to_vec());
    }
}

impl Store {
    pub(crate) fn wake(&mut self, key: &[u8]) {
        let database = self.request.database as u8;
        let is_known = |known: &[u8]| known[..2] == [database, 1] && known[2..] == *key;
        self.notices.wake(is_known, || wake_name(database, Some(key)));
    }

    pub(crate) fn wake_database(&mut self, number: usize) {
        self.notices.wake(|_| false, || wake_name(number as u8, None));
    }

    /// Notes a keyspace event, to be published when the command has ended.
    pub(crate) fn notify(&mut self, class: Class, event: &'static str, key: &[u8]) {
        if self.event_classes.has(class) && self.channels.has_subscribers() {
            self.notices.events.push((self.request.database, event, key.into()));
        }
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.notices.events.is_empty()
    }

    pub(crate) async fn publish_events(&mut self) {
        for (database, event, key) in std::mem::take(&mut self.notices.events) {
            if self.event_classes.has(Class::KEYSPACE) {
                let channel = [format!("__keyspace@{database}__:").as_bytes(), &key].concat();
                self.publish(Scope::Channel, &channel, event.as_bytes()).await;
            }
            if self.event_classes.has(Class::KEYEVENT) {
                let channel = format!("__keyevent@{database}__:{event}");
                self.publish(Scope::Channel, channel.as_bytes(), &key).await;
            }
        }
    }
}
