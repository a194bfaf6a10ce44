//! Retransmission and the duplicate cache, in simulated time.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use pfcp::reliable::*;
use pfcp::*;

const SECOND: Duration = Duration::from_secs(1);

fn peer(host: u8, port: u16) -> SocketAddr {
    ([192, 0, 2, host], port).into()
}

fn requests(n1: u32, max_pending: usize) -> Requests<u64> {
    Requests::new(Config { t1: SECOND, n1, max_pending })
}

fn send(requests: &mut Requests<u64>, now: Instant, token: u64) -> Result<Pending<u64>, SendError> {
    requests.send(now, peer(1, PORT), Seid(token), &SessionDeletionRequest::default(), token).cloned()
}

fn response(message_type: MessageType, sequence: u32) -> Header {
    Header { version: 1, message_type, seid: Seid(0), sequence, priority: None }
}

fn key(host: u8, sequence: u32) -> RequestKey {
    RequestKey { peer: peer(host, PORT), sequence, digest: 0 }
}

#[test]
fn an_unanswered_request_is_sent_again_n1_times_and_then_given_up() {
    let (start, mut requests) = (Instant::now(), requests(2, 9));
    let first = send(&mut requests, start, 7).unwrap();
    for attempt in 1..=2 {
        let due = start + attempt * SECOND;
        assert_eq!(requests.poll_timeout(), Some(due));
        assert_eq!(requests.poll(due - Duration::from_nanos(1)), None);
        assert!(matches!(requests.poll(due), Some(Event::Retransmit(again)) if again.bytes == first.bytes));
    }
    assert!(matches!(requests.poll(start + 3 * SECOND), Some(Event::TimedOut(Pending { token: 7, .. }))));
    assert_eq!((requests.len(), requests.poll_timeout()), (0, None));
}

#[test]
fn only_the_right_response_from_the_right_host_ends_a_request() {
    let mut requests = requests(2, 9);
    let sequence = send(&mut requests, Instant::now(), 7).unwrap().sequence;
    let right = response(MessageType::SessionDeletionResponse, sequence);
    assert_eq!(requests.handle_response(peer(2, PORT), &right), None);
    assert_eq!(requests.handle_response(peer(1, PORT), &Header { sequence: sequence + 1, ..right }), None);
    assert_eq!(requests.handle_response(peer(1, PORT), &response(MessageType::HeartbeatResponse, sequence)), None);
    assert_eq!(requests.handle_response(peer(1, 40_000), &right).unwrap().token, 7);
    assert_eq!(requests.handle_response(peer(1, PORT), &right), None);
    assert_eq!(requests.poll_timeout(), None);
}

#[test]
fn sequence_numbers_wrap_and_pass_over_those_in_use() {
    let (now, mut requests) = (Instant::now(), requests(2, 9));
    let mut numbers = vec![send(&mut requests, now, 0).unwrap()];
    requests.set_next_sequence(0xff_ffff);
    numbers.extend((0..3).map(|_| send(&mut requests, now, 0).unwrap()));
    let on_the_wire: Vec<_> = numbers.iter().map(|sent| Message::decode(&sent.bytes).unwrap().sequence).collect();
    assert_eq!(on_the_wire, [1, 0xff_ffff, 0, 2]);
}

#[test]
fn a_full_table_refuses_until_a_request_is_cancelled() {
    let (now, mut requests) = (Instant::now(), requests(2, 2));
    let results = [1, 2, 3].map(|token| send(&mut requests, now, token).err());
    assert_eq!(results, [None, None, Some(SendError::Full)]);
    assert_eq!(requests.cancel_where(|request| request.token == 1).len(), 1);
    let not_a_request = requests.send(now, peer(1, PORT), Seid(0), &HeartbeatResponse::default(), 9).err();
    assert_eq!(not_a_request, Some(SendError::NotARequest));
    send(&mut requests, now, 3).unwrap();
    assert_eq!(requests.iter().map(|request| request.token).collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn a_restored_request_goes_out_at_once_under_its_old_number() {
    let (now, mut before, mut after) = (Instant::now(), requests(0, 9), requests(0, 9));
    before.set_next_sequence(500);
    let old = send(&mut before, now, 7).unwrap();
    after.restore(now, old.peer, old.bytes.clone(), 7).unwrap();
    assert_eq!(after.restore(now, old.peer, old.bytes.clone(), 8), Err(SendError::SequenceInUse(500)));
    assert!(matches!(after.poll(now), Some(Event::Retransmit(again)) if again.bytes == old.bytes));
    assert!(after.handle_response(old.peer, &response(MessageType::SessionDeletionResponse, 500)).is_some());
}

#[test]
fn under_loss_and_duplication_every_request_is_applied_once_and_answered_once() {
    let mut state = 29_244u64;
    let mut copies = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        [0, 0, 0, 1, 1, 1, 1, 1, 2, 2][(state >> 33) as usize % 10]
    };
    let (mut now, mut requests, mut cache) = (Instant::now(), requests(25, 500), ResponseCache::default());
    let mut wire: Vec<_> = (0..500).map(|token| send(&mut requests, now, token).unwrap().bytes).collect();
    let (mut applied, mut answered, mut repeats) = ([0; 500], [0; 500], 0);
    while !requests.is_empty() {
        let arrivals: Vec<_> = wire.drain(..).flat_map(|bytes| vec![bytes; copies()]).collect();
        for bytes in arrivals {
            let frame = Frame::parse(&bytes).unwrap();
            let key = RequestKey::new(peer(9, PORT), &frame);
            let mut answer = cache.get(now, &key).map(<[u8]>::to_vec).unwrap_or_default();
            if answer.is_empty() {
                applied[frame.header.seid.0 as usize] += 1;
                let body = SessionDeletionResponse::default();
                body.encode_message(frame.header.seid, frame.header.sequence, &mut answer).unwrap();
                cache.insert(now, key, &answer);
            } else {
                repeats += 1;
            }
            let header = Frame::parse(&answer).unwrap().header;
            for done in (0..copies()).filter_map(|_| requests.handle_response(peer(1, PORT), &header)) {
                assert_eq!(done.token, header.seid.0);
                answered[done.token as usize] += 1;
            }
        }
        now += SECOND;
        while let Some(event) = requests.poll(now) {
            let Event::Retransmit(request) = event else { panic!("gave up too early") };
            wire.push(request.bytes.clone());
        }
    }
    assert_eq!((applied, answered), ([1; 500], [1; 500]));
    assert!(repeats > 100, "the cache was hardly used");
}

#[test]
fn a_reused_sequence_number_or_another_port_is_a_new_request() {
    let (now, mut cache) = (Instant::now(), ResponseCache::default());
    let key = |port, seid| {
        let bytes =
            Message { seid: Seid(seid), sequence: 1, body: SessionDeletionRequest::default().into() }.to_bytes();
        RequestKey::new(peer(1, port), &Frame::parse(&bytes.unwrap()).unwrap())
    };
    cache.insert(now, key(PORT, 5), b"old");
    assert_eq!(
        [key(PORT, 5), key(PORT, 6), key(9, 5)].map(|key| cache.get(now, &key)),
        [Some(&b"old"[..]), None, None]
    );
    // Digests are stored in journals, so this one must never change. It is XXH3-64 of the message less its first octet.
    assert_eq!(key(PORT, 5).digest, 0x0cce_1c72_9590_ebaa);
}

#[test]
fn the_cache_drops_its_oldest_at_each_bound() {
    let now = Instant::now();
    let mut cache = ResponseCache::new(CacheLimits { entries: 3, bytes: 10, age: 5 * SECOND });
    let kept = |cache: &ResponseCache| cache.iter().map(|(key, ..)| key.sequence).collect::<Vec<_>>();
    (1..=4).for_each(|sequence| cache.insert(now, key(1, sequence), b"ab"));
    assert_eq!(kept(&cache), [2, 3, 4]);
    cache.insert(now + SECOND, key(1, 5), b"abcdefg");
    cache.insert(now + SECOND, key(1, 6), b"too long to keep");
    assert_eq!(kept(&cache), [4, 5]);
    assert_eq!(cache.get(now + 5 * SECOND, &key(1, 4)), None);
    cache.expire(now + 5 * SECOND);
    assert_eq!(kept(&cache), [5]);
    assert_eq!(cache.get(now + 5 * SECOND, &key(1, 5)), Some(&b"abcdefg"[..]));
}

#[test]
fn a_replaced_response_outlives_the_one_it_replaced() {
    let (now, mut cache) = (Instant::now(), ResponseCache::new(CacheLimits { entries: 2, ..CacheLimits::default() }));
    for (sequence, response) in [(1, b"old"), (1, b"new"), (2, b"two")] {
        cache.insert(now, key(1, sequence), response);
    }
    assert_eq!(cache.get(now, &key(1, 1)), Some(&b"new"[..]));
}

#[test]
fn forgetting_a_peer_spares_the_others_and_a_listing_refills_a_new_cache() {
    let (now, mut cache, mut next) = (Instant::now(), ResponseCache::default(), ResponseCache::default());
    (1..=3).for_each(|host| cache.insert(now, key(host, 1), &[host]));
    cache.forget_peer(peer(2, 0).ip());
    cache.iter().for_each(|(key, stored, response)| next.insert(stored, *key, response));
    for cache in [cache, next] {
        assert_eq!([1, 2, 3].map(|host| cache.get(now, &key(host, 1))), [Some(&[1][..]), None, Some(&[3][..])]);
    }
}
