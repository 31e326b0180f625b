//! What the commands share.

pub(crate) mod connect;
pub(crate) mod encoding;
pub(crate) mod exit;
pub(crate) mod interrupt;
pub(crate) mod lines;
pub(crate) mod log_queue;
pub(crate) mod logging;
pub(crate) mod output;
pub(crate) mod systemd;
pub(crate) mod units;
