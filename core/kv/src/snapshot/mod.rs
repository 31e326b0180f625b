//! The stored form of a snapshot.
//!
//! Each piece starts with the format's version and its kind. The first holds the store's own
//! fields. A kind that the first release lacks appears only if the store holds something that the
//! first release could not, so a cluster can be upgraded one node at a time.

mod restore;
mod save;

pub(crate) use self::restore::restore;
pub(crate) use self::save::take;

const VERSION: u8 = 1;

const HEAD: u8 = 0;
/// Strings of database 0.
const STRINGS: u8 = 1;
const LEAD: u8 = 2;
/// What WATCH needs of a database, beyond what the head has.
const DATABASE: u8 = 3;
const STRINGS_OF_DATABASE: u8 = 4;
/// Whole collections of a database, or the next items of a large one.
const COLLECTIONS: u8 = 5;
const SCRIPTS: u8 = 6;
const EVENT_CLASSES: u8 = 7;
const PORTS: u8 = 8;
const SUBSCRIPTIONS: u8 = 9;
const STREAM_RETENTION: u8 = 10;
