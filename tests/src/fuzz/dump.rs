//! Dumps of Redis and Valkey.

use std::fs;
use std::io::BufReader;
use std::path::Path;

use htring_rdb::{Command, Error, Key, Sink, Unsupported};

use crate::harness::files_under;

#[derive(Debug, Default, PartialEq)]
struct Contents {
    commands: Vec<Vec<Vec<u8>>>,
    unsupported: Vec<Unsupported>,
}

impl Sink for Contents {
    type Error = Error;

    fn begin(&mut self, _: &Key) -> Result<(), Error> {
        Ok(())
    }

    fn command(&mut self, key: &Key, command: &Command) -> Result<(), Error> {
        let place = usize::from(command.name() == "xgroup");
        assert_eq!(command.args().nth(place), Some(&key.name[..]));
        self.commands.push(command.args().map(<[u8]>::to_vec).collect());
        Ok(())
    }

    fn unsupported(&mut self, _: Option<&Key>, what: Unsupported) {
        self.unsupported.push(what);
    }
}

/// The size of the reads makes no difference, each command is for its own key, and an error has a
/// place in the input.
pub(super) fn rdb(input: &[u8]) -> bool {
    let [in_parts, whole] = [7, input.len() + 1].map(|bytes| {
        let mut contents = Contents::default();
        let result = htring_rdb::read(BufReader::with_capacity(bytes, input), &mut contents);
        (contents, result.map_err(|error| error.offset))
    });
    assert_eq!(in_parts, whole);
    whole.1.inspect_err(|&offset| assert!(offset <= input.len() as u64)).is_ok()
}

pub(super) fn rdb_seeds() -> Vec<Vec<u8>> {
    let mut files = files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/rdb"));
    files.retain(|file| file.extension().is_some_and(|extension| extension == "rdb"));
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dump_that_is_cut_short_anywhere_is_refused() {
        for dump in rdb_seeds() {
            assert!((0..dump.len()).all(|bytes| !rdb(&dump[..bytes])));
        }
    }
}
