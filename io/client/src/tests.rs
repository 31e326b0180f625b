use std::os::unix::net::UnixStream;
use std::time::Instant;

use htring_core::wire::client::Refusal;

use crate::mock::{Mock, Mood};
use crate::*;

/// For tests in which nothing should time out, however busy the machine is.
const PATIENCE: Duration = Duration::from_secs(60);

fn patient(mock: &Mock) -> ClientBuilder {
    Client::builder(&mock.config).timeout(PATIENCE)
}

#[test]
fn records_happen_once_and_in_order_while_connections_keep_breaking() {
    let mock = Mock::start(&[Mood::Flaky(3), Mood::Refusing(Refusal::NoLeader), Mood::Flaky(5)]);
    let client = patient(&mock).connect().unwrap();
    let records: Vec<_> = (0..20_000).map(|n| format!("{n:200}").into_bytes()).collect();
    let sent: Vec<_> = records.iter().map(|record| client.append(0, record)).collect();
    assert!(sent.into_iter().map(|pending| pending.wait().unwrap()).eq(0..20_000));
    let read = client.replay(&Cursor::first([0])).map(|record| record.unwrap().data().to_vec());
    assert!(read.eq(records));
}

#[test]
fn a_node_that_names_no_history_serves_any_cursor_and_leaves_its_history_alone() {
    let mock = Mock::start(&[Mood::Sound]);
    lock(&mock.state).log = vec![b"record".to_vec(); 3];
    let resume = |from: &str| {
        let mut records = patient(&mock).connect().unwrap().replay(&from.parse().unwrap());
        let result = records.try_for_each(|record| record.map(drop));
        (result, records.cursor().to_string())
    };
    assert_eq!(resume("0:1"), (Ok(()), "0:3".into()));
    assert_eq!(resume("0:1@00000000000000aa"), (Ok(()), "0:3@00000000000000aa".into()));
    lock(&mock.state).history = "00000000000000bb";
    let refusal = Err(Error::HistoryChanged { shard: 0, offset: 1 });
    assert_eq!(resume("0:1@00000000000000aa"), (refusal, "0:1@00000000000000aa".into()));
}

#[test]
fn requests_made_while_others_are_unanswered_travel_together() {
    let mock = Mock::start(&[Mood::Sound]);
    let client = patient(&mock).connect().unwrap();
    let stalled = lock(&mock.state);
    let last = (0..50_000).map(|_| client.append(0, b"x")).reduce(|_, last| last).unwrap();
    drop(stalled);
    assert_eq!(last.wait(), Ok(49_999));
    assert!(lock(&mock.state).takers.len() <= 6);
}

#[test]
fn a_query_runs_between_the_writes_around_it() {
    let client = patient(&Mock::start(&[Mood::Flaky(4), Mood::Flaky(3)])).connect().unwrap();
    let round = |n: u32| (n, client.execute(0, &n.to_le_bytes()), client.query(0, b"length"));
    for (n, echo, length) in (1..50).map(round).collect::<Vec<_>>() {
        assert_eq!(*echo.wait().unwrap(), n.to_le_bytes());
        assert_eq!(*length.wait().unwrap(), *n.to_string().as_bytes());
    }
}

#[test]
fn the_largest_request_passes_and_one_byte_more_is_refused() {
    let mock = Mock::start(&[Mood::Sound]);
    let client = patient(&mock).stop_on_failure(true).connect().unwrap();
    let largest = client.append(0, &vec![1; MAX_REQUEST_BYTES]);
    let error = client.append(0, &vec![1; MAX_REQUEST_BYTES + 1]).wait().unwrap_err();
    assert!(matches!(&error, Error::Invalid(why) if why.contains("8 MiB")), "{error}");
    assert!(client.append(0, b"later").wait().unwrap_err().is_refused());
    assert_eq!((largest.wait(), lock(&mock.state).log.len()), (Ok(0), 1));
}

#[test]
fn a_request_that_a_node_may_have_taken_is_unknown_and_never_refused() {
    let mock = Mock::start(&[Mood::Mute]);
    let client = Client::builder(&mock.config).timeout(Duration::from_millis(200));
    let client = client.connect().unwrap();
    // On a busy machine the time can run out before the request is sent.
    while lock(&mock.state).log.is_empty() {
        let error = client.append(0, b"x").wait().unwrap_err();
        assert!(error.is_unknown() || lock(&mock.state).log.is_empty(), "{error}");
    }
}

#[test]
fn a_refusal_by_every_node_is_reported_with_its_cause() {
    let client = patient(&Mock::start(&[Mood::Refusing(Refusal::DiskFull); 3])).connect().unwrap();
    assert_eq!(client.append(0, b"x").wait(), Err(Error::refused(Refusal::DiskFull)));
}

#[test]
fn a_rejection_fails_at_once_and_its_reason_stays_on_one_line() {
    let client = patient(&Mock::start(&[Mood::Rejecting])).connect().unwrap();
    let error = client.append(0, b"x").wait().unwrap_err();
    assert!(matches!(&error, Error::Invalid(why) if why.ends_with(r"wrong\npassword")), "{error}");
    assert!(!client.status().nodes[0].up);
}

#[test]
fn a_shard_that_does_not_exist_is_named() {
    let client = Client::connect(&Mock::start(&[Mood::Sound]).config).unwrap();
    let error = client.append(3, b"x").wait().unwrap_err();
    assert_eq!(error.to_string(), "there is no shard 3: the cluster has only shard 0");
}

/// A client that starts at node 1, which it takes to be in this process.
fn beside_node_1(mock: &Mock, timeout: Duration) -> Client {
    let local = mock.clone();
    let connect = move |_| {
        let (ours, theirs) = UnixStream::pair()?;
        local.adopt(1, theirs);
        Ok(ours)
    };
    let credentials = crate::credentials::from_files(&mock.config, None).unwrap();
    crate::prefer_local(Client::builder(&mock.config).timeout(timeout), 1, credentials, connect)
        .connect()
        .unwrap()
}

#[test]
fn a_node_that_is_alive_and_finishes_nothing_is_left_before_the_request_fails() {
    let client = beside_node_1(&Mock::start(&[Mood::Stuck, Mood::Sound]), Duration::from_secs(8));
    let (write, read) = (client.append(0, b"x"), client.read(0, 0, 0, Duration::ZERO));
    assert_eq!((write.wait(), read.wait()), (Ok(0), Ok(Vec::new())));
}

#[test]
fn a_client_leaves_its_local_node_while_that_cannot_serve_and_then_returns() {
    let mock = Mock::start(&[Mood::Refusing(Refusal::NoLeader), Mood::Sound]);
    let client = beside_node_1(&mock, PATIENCE);
    let taker = || client.append(0, b"x").wait().map(|_| lock(&mock.state).takers.pop());
    assert_eq!(taker(), Ok(Some(2)));
    lock(&mock.state).moods[0] = Mood::Sound;
    let began = Instant::now();
    while taker() != Ok(Some(1)) {
        assert!(began.elapsed() < PATIENCE);
    }
}
