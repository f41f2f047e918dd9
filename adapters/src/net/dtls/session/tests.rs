use fastrand::Rng;

use super::*;

const IDENTITY: &[u8] = b"sensor-1";
const KEY: &[u8] = b"0123456789abcdef";

/// A client and a server in virtual time.
struct Pair {
    client: Session,
    server: Session,
    now: Instant,
    wire: Vec<Vec<u8>>,
}

impl Pair {
    fn new(identity: &[u8], key: &[u8]) -> Self {
        let now = Instant::now();
        let keys: Keys = Arc::new(|identity| (identity == IDENTITY).then(|| KEY.to_vec()));
        let client = Session::client(identity, key, now).unwrap();
        Self { client, server: Session::server(keys, now).unwrap(), now, wire: Vec::new() }
    }

    fn established() -> Self {
        let mut pair = Self::new(IDENTITY, KEY);
        assert!(pair.handshake(|_| vec![0]));
        pair
    }

    /// Runs until both ends are established or time is up. `link` gives each copy's delay in milliseconds.
    fn handshake(&mut self, mut link: impl FnMut(&[u8]) -> Vec<u64>) -> bool {
        let mut in_flight = Vec::new();
        let limit = self.now + HANDSHAKE_LIMIT;
        while self.now <= limit {
            for (is_server, session) in [(false, &mut self.client), (true, &mut self.server)] {
                for (_, _, datagram) in in_flight.extract_if(.., |(at, to, _)| *at <= self.now && *to == is_server) {
                    let datagram: Vec<u8> = datagram;
                    let _ = session.receive(&datagram, self.now);
                }
                let _ = session.on_timeout(self.now);
                while let Some(datagram) = session.poll_transmit() {
                    for delay in link(&datagram) {
                        in_flight.push((self.now + Duration::from_millis(delay), !is_server, datagram.clone()));
                    }
                    self.wire.push(datagram);
                }
            }
            if self.client.is_established() && self.server.is_established() && in_flight.is_empty() {
                return true;
            }
            self.now += Duration::from_millis(10);
        }
        false
    }

    fn seal(&mut self, plaintext: &[u8]) -> Vec<u8> {
        self.client.send(plaintext).unwrap();
        self.client.poll_transmit().unwrap()
    }

    fn assert_data_flows(&mut self) {
        let datagram = self.seal(b"up");
        assert_eq!(self.server.receive(&datagram, self.now).unwrap(), [b"up"]);
        self.server.send(b"down").unwrap();
        let datagram = self.server.poll_transmit().unwrap();
        assert_eq!(self.client.receive(&datagram, self.now).unwrap(), [b"down"]);
    }
}

fn record(kind: u8, epoch: u8, sequence: u32, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u16).to_be_bytes();
    [&[kind, 0xfe, 0xfd, 0, epoch, 0, 0][..], &sequence.to_be_bytes(), &length, body].concat()
}

fn noise(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..80)).map(|_| rng.u8(..)).collect()
}

fn mutated(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut datagram = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        datagram[rng.usize(..original.len())] = rng.u8(..);
    }
    datagram
}

#[test]
fn a_session_can_move_between_threads() {
    fn is_send<T: Send>() {}
    is_send::<Session>();
}

#[test]
fn a_clean_handshake_takes_three_round_trips_and_names_the_client() {
    let mut pair = Pair::established();
    assert_eq!(pair.wire.len(), 6);
    assert_eq!(pair.server.identity().as_deref(), Some(IDENTITY));
    assert_eq!(pair.client.identity(), None);
    assert_eq!((pair.client.next_timeout(), pair.server.next_timeout()), (None, None));
    pair.assert_data_flows();
}

#[test]
fn handshakes_survive_loss_reordering_and_duplicates() {
    let mut failures = 0;
    for seed in 0..1000 {
        let mut rng = Rng::with_seed(seed);
        let mut pair = Pair::new(IDENTITY, KEY);
        let link = |_: &[u8]| {
            let copies = if rng.f32() < 0.3 { 0 } else { 1 + usize::from(rng.f32() < 0.3) };
            (0..copies).map(|_| rng.u64(..400)).collect()
        };
        if pair.handshake(link) {
            pair.assert_data_flows();
        } else {
            failures += 1;
        }
    }
    assert!(failures <= 2, "{failures} of 1000 failed");
}

#[test]
fn a_lost_last_flight_is_repeated() {
    let mut pair = Pair::new(IDENTITY, KEY);
    let mut lost = 0;
    assert!(pair.handshake(|datagram| {
        let lose = datagram[0] == CHANGE_CIPHER_SPEC && lost < 3;
        lost += usize::from(lose);
        if lose { vec![] } else { vec![0] }
    }));
    assert_eq!(lost, 3);
    pair.assert_data_flows();
}

#[test]
fn an_unanswered_client_backs_off_and_gives_up() {
    let Pair { mut client, now: start, .. } = Pair::new(IDENTITY, KEY);
    let mut times = Vec::new();
    let error = loop {
        let at = client.next_timeout().unwrap();
        times.push((at - start).as_millis());
        if let Err(error) = client.on_timeout(at) {
            break error;
        }
    };
    assert_eq!(times, [250, 750, 1750, 3750, 7750, 11750, 15750, 19750]);
    assert_eq!(error, Error::TimedOut);
}

#[test]
fn a_wrong_key_and_an_unknown_identity_fail_alike_on_both_sides() {
    for (identity, key) in [(IDENTITY, &b"wrong"[..]), (b"stranger", KEY)] {
        let mut pair = Pair::new(identity, key);
        assert!(!pair.handshake(|_| vec![0]));
        assert_eq!(pair.client.send(b"x"), Err(Error::WrongKey));
        assert_eq!(pair.server.send(b"x"), Err(Error::WrongKey));
        assert_eq!(pair.server.identity(), None);
    }
}

#[test]
fn an_unproven_address_gets_fewer_bytes_than_it_sent() {
    let Pair { mut client, mut server, mut now, .. } = Pair::new(IDENTITY, KEY);
    let hello = client.poll_transmit().unwrap();
    let fragment = record(HANDSHAKE, 0, 1, &[CLIENT_HELLO, 0, 0, 99, 0, 1, 0, 0, 0, 0, 0, 0]).repeat(20);
    server.receive(&hello, now).unwrap();
    assert!(server.poll_transmit().unwrap().len() < hello.len());
    server.receive(&fragment, now).unwrap();
    let answered: usize = std::iter::from_fn(|| server.poll_transmit()).map(|datagram| datagram.len()).sum();
    assert!(answered < hello.len() + fragment.len());
    while server.on_timeout(now).is_ok() {
        now = server.next_timeout().unwrap();
        assert_eq!(server.poll_transmit(), None);
    }
}

#[test]
fn a_replayed_record_is_dropped_and_a_late_one_is_not() {
    let mut pair = Pair::established();
    let (first, second) = (pair.seal(b"1"), pair.seal(b"2"));
    assert_eq!(pair.server.receive(&second, pair.now).unwrap(), [b"2"]);
    assert_eq!(pair.server.receive(&first, pair.now).unwrap(), [b"1"]);
    for _ in 0..200 {
        assert!(pair.server.receive(&first, pair.now).unwrap().is_empty());
        pair.assert_data_flows();
    }
}

#[test]
fn an_established_session_ignores_garbage_and_forgeries() {
    for suite in [CCM_8, GCM] {
        let mut rng = Rng::with_seed(1);
        let mut pair = Pair::new(IDENTITY, KEY);
        pair.client = Session::client_with(suite, IDENTITY, KEY, pair.now).unwrap();
        assert!(pair.handshake(|_| vec![0]));
        for _ in 0..5000 {
            let body = noise(&mut rng);
            let forged = record(rng.u8(19..26), rng.u8(..3), rng.u32(..), &body);
            let old = rng.choice(&pair.wire).unwrap();
            for datagram in [body, forged, mutated(&mut rng, old), record(ALERT, 0, rng.u32(..), &[FATAL, 40])] {
                for session in [&mut pair.client, &mut pair.server] {
                    assert!(session.receive(&datagram, pair.now).unwrap().is_empty());
                    assert_eq!(session.poll_transmit(), None);
                }
            }
        }
        pair.assert_data_flows();
    }
}

#[test]
fn a_handshake_ignores_garbage_between_its_flights() {
    let mut rng = Rng::with_seed(2);
    let Pair { mut client, mut server, now, .. } = Pair::new(IDENTITY, KEY);
    for _ in 0..6 {
        for _ in 0..500 {
            let body = noise(&mut rng);
            for datagram in [record(rng.u8(20..25), 0, rng.u32(..), &body), record(APPLICATION_DATA, 1, 9, &body)] {
                client.receive(&datagram, now).unwrap();
                server.receive(&datagram, now).unwrap();
            }
        }
        match client.poll_transmit() {
            Some(flight) => server.receive(&flight, now).unwrap(),
            None => client.receive(&server.poll_transmit().unwrap(), now).unwrap(),
        };
    }
    assert!(client.is_established() && server.is_established());
}

#[test]
fn corrupted_flights_never_panic() {
    let mut rng = Rng::with_seed(3);
    for round in 0..3000 {
        let Pair { mut client, mut server, now, .. } = Pair::new(IDENTITY, KEY);
        for step in 0..6 {
            let (from, to) = if step % 2 == 0 { (&mut client, &mut server) } else { (&mut server, &mut client) };
            let Some(flight) = from.poll_transmit() else { break };
            if step == round % 6 {
                let _ = to.receive(&mutated(&mut rng, &flight), now);
            }
            let _ = to.receive(&flight, now);
        }
    }
}

#[test]
fn neither_the_payload_nor_the_key_is_readable_on_the_wire() {
    let mut pair = Pair::established();
    let payload = b"temperature=21.5".repeat(75);
    let datagram = pair.seal(&payload);
    assert_eq!(datagram.len(), 1200 + 29);
    assert_eq!(pair.server.receive(&datagram, pair.now).unwrap(), [payload]);
    let wire = [pair.wire.concat(), datagram].concat();
    assert!(!wire.windows(8).any(|window| window == b"temperat" || window == &KEY[..8]));
}

#[test]
fn sending_is_bounded_and_a_refusal_keeps_the_session() {
    assert_eq!(Pair::new(IDENTITY, KEY).client.send(b"x"), Err(Error::NotEstablished));
    let mut pair = Pair::established();
    assert_eq!(pair.client.send(&[0; MAX_PLAINTEXT + 1]), Err(Error::TooLarge));
    for _ in 0..MAX_QUEUED_DATAGRAMS {
        pair.client.send(b"x").unwrap();
    }
    assert_eq!(pair.client.send(b"x"), Err(Error::QueueFull));
    while pair.client.poll_transmit().is_some() {}
    pair.assert_data_flows();
}

#[test]
fn data_ahead_of_a_close_is_delivered() {
    let mut pair = Pair::established();
    let mut datagram = pair.seal(b"bye");
    pair.client.close();
    datagram.extend(pair.client.poll_transmit().unwrap());
    assert_eq!(pair.server.receive(&datagram, pair.now).unwrap(), [b"bye"]);
    assert_eq!(pair.server.next_timeout(), Some(pair.now));
    assert_eq!(pair.server.on_timeout(pair.now), Err(Error::Closed));
}

#[test]
fn the_client_random_tells_handshakes_apart() {
    let (one, other) = (Pair::established().wire, Pair::established().wire);
    assert!(client_random(&one[0]).is_some());
    assert_eq!(client_random(&one[0]), client_random(&one[2]));
    assert_ne!(client_random(&one[0]), client_random(&other[0]));
    assert!([1, 3, 4, 5].iter().all(|&flight| client_random(&one[flight]).is_none()));
    assert!((0..one[0].len()).all(|length| client_random(&one[0][..length]).is_none()));
}
