use proptest::prelude::*;

use super::*;
use crate::secure::test_keys;

fn pair(secret: Option<u8>) -> (DatagramSealer, DatagramOpener<char>) {
    let keys = test_keys(secret, "test", 0);
    let (mut sealer, mut opener) = (DatagramSealer::new(&keys), DatagramOpener::new(&keys));
    sealer.adopt_key();
    opener.insert(&sealer.sender(), 'a');
    (sealer, opener)
}

fn sealed(sealer: &mut DatagramSealer, payload: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    sealer.seal(0, &mut out, |out| out.extend(payload));
    out
}

fn opened(opener: &mut DatagramOpener<char>, lan: u8, read: &[u8]) -> Vec<(char, Vec<u8>)> {
    let mut all = Vec::new();
    opener.open(lan, &mut read.to_vec(), |name, payload| all.push((*name, payload.to_vec())));
    all
}

#[test]
fn a_joined_read_is_split_and_strangers_in_it_are_counted() {
    for secret in [None, Some(1)] {
        let (mut sealer, mut opener) = pair(secret);
        let mut read = sealed(&mut sealer, b"");
        read.extend(sealed(&mut pair(secret).0, b"stranger"));
        sealer.seal(1, &mut read, |out| out.extend(b"other LAN"));
        read.extend(sealed(&mut sealer, b"payload"));
        read.extend(b"noise");
        assert_eq!(opened(&mut opener, 0, &read), [('a', vec![]), ('a', b"payload".to_vec())]);
        let dropped = Dropped { malformed: 1, unknown_sender: 1, wrong_lan: 1, unauthentic: 0 };
        assert_eq!(opener.dropped(), dropped);

        opener.retain(|name| *name != 'a');
        assert_eq!(opened(&mut opener, 0, &read), []);
    }
}

#[test]
fn knowing_the_salt_is_not_enough_under_another_secret_name_or_shard() {
    let mut sealer = DatagramSealer::new(&test_keys(Some(1), "test", 0));
    let datagram = sealed(&mut sealer, b"payload");
    for (secret, name, shard) in
        [(Some(2), "test", 0), (None, "test", 0), (Some(1), "other", 0), (Some(1), "test", 1)]
    {
        let mut opener = DatagramOpener::new(&test_keys(secret, name, shard));
        opener.insert(&Sender { key: None, ..sealer.sender() }, 'a');
        assert_eq!((opened(&mut opener, 0, &datagram), opener.dropped().total()), (vec![], 1));
    }
}

#[test]
fn no_keystream_is_used_twice_within_or_across_runs() {
    let body = |sealer: &mut _| sealed(sealer, &[0; 16])[HEADER_BYTES..][..16].to_vec();
    let (mut run, mut next_run) = (pair(Some(1)).0, pair(Some(1)).0);
    let bodies = [body(&mut run), body(&mut run), body(&mut next_run), vec![0; 16]];
    assert_eq!(bodies.into_iter().collect::<std::collections::HashSet<_>>().len(), 4);
}

#[test]
fn no_changed_bit_gets_through() {
    for secret in [None, Some(1)] {
        let (mut sealer, mut opener) = pair(secret);
        let datagram = sealed(&mut sealer, b"payload");
        for bit in 0..datagram.len() * 8 {
            let mut changed = datagram.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(opened(&mut opener, changed[1], &changed), [], "bit {bit}");
        }
    }
}

#[test]
fn each_epoch_has_its_own_key_and_they_may_arrive_in_any_order() {
    let (mut sealer, mut opener) = pair(Some(1));
    let counts = [0, (1 << keys::EPOCH_SHIFT) - 1, 1 << keys::EPOCH_SHIFT, 9 << keys::EPOCH_SHIFT];
    let keystreams = counts.map(|count| {
        let mut block = vec![0; 16];
        sealer.generation.as_mut().unwrap().with_key(count, |key| {
            crate::secure::seal_tail(key, 0, &mut block, 0, 0);
            Some(block)
        })
    });
    assert!(keystreams[0] == keystreams[1] && keystreams[1] != keystreams[2]);
    assert!(keystreams[2] != keystreams[3]);

    let datagrams = counts.map(|count| {
        sealer.count = count;
        sealed(&mut sealer, b"payload")
    });
    for at in [2, 0, 3, 1] {
        assert_eq!(opened(&mut opener, 0, &datagrams[at]).len(), 1);
    }
}

#[test]
fn a_retired_key_works_for_a_while_and_then_no_more() {
    let keys = test_keys(Some(1), "test", 0);
    let (mut sealer, mut opener) = (DatagramSealer::new(&keys), DatagramOpener::new(&keys));
    let mut datagrams = vec![sealed(&mut sealer, b"first release")];
    let older = sealer.sender();
    opener.insert(&older, 'a');
    sealer.adopt_key();
    datagrams.push(sealed(&mut sealer, b"old"));
    sealer.draw_key();
    let newer = sealer.sender();
    sealer.adopt_key();
    datagrams.push(sealed(&mut sealer, b"new"));
    let open_after = |opener: &mut DatagramOpener<_>, calls| {
        (0..calls).for_each(|_| opener.age());
        datagrams.iter().map(|it| !opened(opener, 0, it).is_empty()).collect::<Vec<_>>()
    };
    assert_eq!(open_after(&mut opener, 9), [true, true, false]);

    opener.retire_first_release();
    opener.insert(&newer, 'a');
    // This greeting comes late.
    opener.insert(&older, 'a');
    assert_eq!(open_after(&mut opener, RETIRED_LIFE - 1), [true, true, true]);
    assert_eq!(open_after(&mut opener, 1), [false, false, true]);
    opener.retire_all();
    opener.insert(&newer, 'a');
    assert_eq!(open_after(&mut opener, RETIRED_LIFE), [false, false, true]);
    opener.retire_all();
    assert_eq!(open_after(&mut opener, RETIRED_LIFE), [false, false, false]);
}

proptest! {
    #[test]
    fn noise_under_a_known_tag_is_counted_and_never_delivered(
        secret: Option<u8>,
        length in 0..80_u8,
        noise in prop::collection::vec(any::<u8>(), 0..80),
    ) {
        let (sealer, mut opener) = pair(secret);
        let read = [&[VERSION, 0, length, 0][..], &sealer.tag().0.to_be_bytes(), &noise].concat();
        prop_assert!(opened(&mut opener, 0, &read).is_empty() && opener.dropped().total() > 0);
    }
}
