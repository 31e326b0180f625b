use std::pin::pin;
use std::task::{Context, Poll, Waker};

use super::*;
use crate::membership::Level;

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

fn add(blobs: &Blobs, bytes: usize) -> (Blob, Vec<u8>) {
    let contents: Vec<_> = (0..bytes).map(|at| (at % 251) as u8).collect();
    let mut builder = BlobBuilder::default();
    contents.chunks(100_000).for_each(|part| builder.write(part));
    (blobs.add(builder), contents)
}

fn write_out(blobs: &Blobs) -> Vec<Bytes> {
    let (id, pages) = blobs.take_unwritten().unwrap();
    blobs.written(id);
    pages
}

#[test]
fn a_read_over_several_pages_ends_without_any_cache() {
    let blobs = Blobs::default();
    let (blob, contents) = add(&blobs, 3 * PAGE_BYTES);
    assert_eq!(blob.id().checksum, crc32fast::hash(&contents));
    let pages = write_out(&blobs);
    let mut read = pin!(blobs.read(&blob, 7..2 * PAGE_BYTES as u32 + 9, Reader::Command));
    for expected in 0..3 {
        assert!(poll(read.as_mut()).is_pending());
        let (awaited, id) = (blobs.take_awaited().unwrap(), blobs.take_wanted().unwrap());
        assert_eq!((awaited.page, id.page), (id, expected));
        blobs.loaded(id, pages[id.page as usize].clone());
        assert!(!blobs.is_awaited(awaited));
    }
    assert_eq!(poll(read), Poll::Ready(Ok(contents[7..2 * PAGE_BYTES + 9].to_vec().into())));
}

#[test]
fn damage_fails_a_query_but_a_command_waits_for_the_repair() {
    let blobs = Blobs::default();
    let ((blob, contents), pages) = (add(&blobs, 10), write_out(&blobs));
    let mut command = pin!(blobs.read(&blob, 0..10, Reader::Command));
    let mut query = pin!(blobs.read(&blob, 0..10, Reader::FrozenQuery));
    assert!(poll(command.as_mut()).is_pending() && poll(query.as_mut()).is_pending());
    let id = blobs.take_wanted().unwrap();
    blobs.failed(id);
    assert_eq!(poll(query), Poll::Ready(Err(Unreadable::Damaged)));
    assert!(poll(command.as_mut()).is_pending());
    assert_eq!(blobs.take_wanted(), None);
    blobs.retry(id);
    blobs.loaded(blobs.take_wanted().unwrap(), pages[0].clone());
    assert_eq!(poll(command), Poll::Ready(Ok(contents.into())));
}

#[test]
fn a_manifest_lists_what_is_held_and_what_it_lacks_is_lost() {
    let blobs = Blobs::default();
    let [kept, dropped, last] = [10, 20, 30].map(|bytes| add(&blobs, bytes).0);
    let gone = dropped.id();
    drop(dropped);
    assert_eq!(blobs.released_bytes(), 20);
    let head = blobs.manifest().to_head(Level::BLOBS);
    let (_, manifest) = Manifest::split_head(&mut &head[..]).unwrap();
    assert_eq!(manifest, Manifest { next_number: 3, blobs: vec![kept.id(), last.id()] });
    assert_eq!(Manifest::split_head(&mut &head[..head.len() - 1]), None);

    let restored = Blobs::default();
    restored.begin_restore(&manifest);
    let (_kept, lost) = (restored.restore(kept.id()), restored.restore(gone));
    assert_eq!(restored.released_bytes(), 30);
    let read = pin!(restored.read(&lost, 0..1, Reader::Command));
    assert_eq!(poll(read), Poll::Ready(Err(Unreadable::Lost)));
    assert_eq!(restored.manifest().blobs, [kept.id()]);
    assert_eq!(add(&restored, 1).0.id().number, 3);
}
