//! The commands that work on a node or a cluster.

pub(crate) mod append;
pub(crate) mod backup;
pub(crate) mod clock;
pub(crate) mod doctor;
pub(crate) mod import;
pub(crate) mod init;
pub(crate) mod inspect;
pub(crate) mod leader;
pub(crate) mod member;
pub(crate) mod serve;
pub(crate) mod status;
mod store;
pub(crate) mod tail;
