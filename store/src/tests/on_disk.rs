//! The real disk, with real threads and sled.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::*;

fn open(path: &Path) -> Result<Store, OpenError> {
    Store::open(path, Options::new(1 << 20, WhenFull::Refuse))
}

/// A closed store with messages 0 to 199 for "cloud", of which the first ten are confirmed.
fn closed_store() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for batch in 0..10 {
        put(&store, (batch * 20..batch * 20 + 20).map(|n| entry(n, 300, &["cloud"])).collect());
    }
    store.queue(QueueKind::Uplink, "cloud").try_lease(10, usize::MAX).unwrap().confirm();
    folder
}

fn files(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<PathBuf> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
        .into_iter()
        .flat_map(|path| if path.is_dir() { files(&path) } else { vec![(path.clone(), fs::read(path).unwrap())] })
        .collect()
}

fn ending_in(folder: &Path, ending: &str) -> Vec<(PathBuf, Vec<u8>)> {
    files(folder).into_iter().filter(|(path, _)| path.to_string_lossy().ends_with(ending)).collect()
}

fn backlog(path: &Path) -> Vec<u64> {
    drain(&open(path).unwrap().queue(QueueKind::Uplink, "cloud"))
}

#[test]
fn clean_restart_repeats_nothing() {
    assert_eq!(backlog(closed_store().path()), Vec::from_iter(10..200));
}

#[test]
fn state_that_sled_has_not_yet_let_go_of_is_waited_for_and_not_set_aside() {
    let folder = closed_store();
    let holder = fs::File::open(&ending_in(folder.path(), "/db")[0].0).unwrap();
    holder.lock().unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        drop(holder);
    });
    assert_eq!(backlog(folder.path()), Vec::from_iter(10..200));
}

#[test]
fn second_opener_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let _first = open(folder.path()).unwrap();
    assert!(matches!(open(folder.path()), Err(OpenError::Locked(_))));
}

#[test]
fn newer_format_is_refused_and_left_untouched() {
    let folder = closed_store();
    fs::write(folder.path().join("FORMAT"), "waystation store format 3\n").unwrap();
    let before = files(folder.path());
    let error = open(folder.path()).err().unwrap().to_string();
    assert!(error.contains("has format 3") && error.contains("untouched"), "{error}");
    assert!(files(folder.path()) == before);
}

#[test]
fn damaged_sled_is_set_aside_and_rebuilt() {
    let damages: [fn(&mut Vec<u8>); 3] = [|db| db.fill(0x5a), |db| db.clear(), |db| db[30..90].fill(0)];
    for damage in damages {
        let folder = closed_store();
        let (path, mut db) = ending_in(folder.path(), "/db").remove(0);
        damage(&mut db);
        fs::write(path, db).unwrap();
        assert!(backlog(folder.path()).ends_with(&Vec::from_iter(10..200)));
        assert!(folder.path().join("state.damaged").exists());
    }
}

#[test]
fn damage_in_the_middle_costs_one_message_and_is_kept_aside() {
    let folder = closed_store();
    let (path, mut segment) = ending_in(folder.path(), ".wsj").remove(0);
    let middle = segment.len() / 2;
    segment[middle] ^= 1;
    fs::write(path, segment).unwrap();
    let store = open(folder.path()).unwrap();
    let queue = store.queue(QueueKind::Uplink, "cloud");
    assert_eq!((drain(&queue).len(), queue.stats().left(Exit::Damaged)), (189, 1));
    assert_eq!(ending_in(folder.path(), ".damaged").len(), 1);
}

#[test]
fn keyed_values_of_any_size_survive_and_sled_stays_small() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for round in 0..60u8 {
        store.set_lazily(b"big".to_vec(), Some(vec![round; 200_000]));
        store.tend();
    }
    drop(store);
    let state: usize =
        files(folder.path()).iter().filter(|(path, _)| !path.ends_with("reserve")).map(|(_, bytes)| bytes.len()).sum();
    assert!(state < 8 << 20, "{state}");
    assert!(open(folder.path()).unwrap().table(b"b")[&b"big"[..]] == vec![59; 200_000]);
}

#[test]
fn many_changes_at_once_are_saved_as_a_new_state() {
    let folder = closed_store();
    let (store, before) = (open(folder.path()).unwrap(), ending_in(folder.path(), "/db").remove(0).0);
    let changes = (0..20_000).map(|n| crate::Change::Put { key: format!("k{n}").into_bytes(), value: vec![1] });
    put(&store, vec![crate::Entry::changes(changes.collect())]);
    store.queue(QueueKind::Uplink, "cloud").try_lease(1, usize::MAX).unwrap().confirm();
    drop(store);
    assert!(!before.exists());
    let store = open(folder.path()).unwrap();
    assert_eq!((store.table(b"k").len(), store.was_rebuilt()), (20_000, false));
}

/// Holds the writer up until the returned sender is dropped, so that what is submitted meanwhile waits in the inbox.
fn hold_writer(store: &Store) -> mpsc::SyncSender<()> {
    let ((go, wait), (tell, held)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
    store.submit(Vec::new(), move |_| _ = (tell.send(()), wait.recv())).unwrap();
    held.recv().unwrap();
    go
}

#[test]
fn writer_goes_on_while_a_crowd_is_told_and_nobody_is_told_out_of_turn() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), Options::new(1 << 30, WhenFull::Refuse)).unwrap();
    let (held, cloud, (tell, told)) =
        (hold_writer(&store), store.queue(QueueKind::Uplink, "cloud"), mpsc::sync_channel(500));
    let (go, wait) = mpsc::sync_channel::<()>(1);
    store.submit(Vec::new(), move |_| _ = wait.recv()).unwrap();
    // A commit of a mebibyte, and a few for the next.
    for n in 0..110 {
        let tell = tell.clone();
        store.submit(vec![entry(n, 10_000, &["cloud"])], move |_| tell.send(n).unwrap()).unwrap();
    }
    drop(held);
    let deadline = std::time::Instant::now() + Duration::from_secs(30);
    while cloud.stats().held < 110 && std::time::Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    let (stored, early) = (cloud.stats().held, told.try_iter().count());
    drop(go);
    store.close();
    assert_eq!((stored, early), (110, 0));
    assert_eq!(Vec::from_iter(told.try_iter()), Vec::from_iter(0..110));
}

#[test]
fn panic_while_a_crowd_is_told_refuses_all_that_follows() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), Options::new(1 << 30, WhenFull::Refuse)).unwrap();
    let (held, (tell, told)) = (hold_writer(&store), mpsc::sync_channel(500));
    store.submit(Vec::new(), |_| panic!("on purpose")).unwrap();
    for n in 0..500 {
        let tell = tell.clone();
        store.submit(vec![entry(n, 10_000, &["cloud"])], move |_| tell.send(n).unwrap()).unwrap();
    }
    drop((held, tell));
    assert_eq!(told.recv_timeout(Duration::from_secs(30)), Err(mpsc::RecvTimeoutError::Disconnected));
    assert_eq!(store.submit(Vec::new(), drop), Err(Refusal::Closed));
}
