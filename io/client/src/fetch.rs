//! Copies of a shard's snapshot, blobs and entries, which is what a backup is made of.
//!
//! Nodes hold different snapshots, so the client should be one that uses a single node. The `id` in
//! a request is ignored. Several requests may be pending at once.

use htring_core::wire::peer::{EntryRange, FetchBlob, FetchEntries, FetchPage, Page};

use crate::calls::Ask;
use crate::pending::Answer;
use crate::{Client, Pending};

/// Asks for decided entries.
pub fn fetch_entries(client: &Client, shard: u32, fetch: FetchEntries) -> Pending<EntryRange> {
    client.ask(shard, Ask::Entries(fetch), |answer, _| match answer {
        Answer::EntryRange(entry_range) => Ok(entry_range.clone()),
        _ => Err(Answer::mismatch()),
    })
}

/// Asks for a page of a snapshot.
pub fn fetch_page(client: &Client, shard: u32, fetch: FetchPage) -> Pending<Page> {
    ask_for_page(client, shard, Ask::Page(fetch))
}

/// Asks for a page of a blob.
pub fn fetch_blob(client: &Client, shard: u32, fetch: FetchBlob) -> Pending<Page> {
    ask_for_page(client, shard, Ask::Blob(fetch))
}

fn ask_for_page(client: &Client, shard: u32, ask: Ask) -> Pending<Page> {
    client.ask(shard, ask, |answer, _| match answer {
        Answer::Page(page) => Ok(page.clone()),
        _ => Err(Answer::mismatch()),
    })
}
