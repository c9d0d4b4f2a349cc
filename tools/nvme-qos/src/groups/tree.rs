// SPDX-License-Identifier: GPL-2.0

//! A copy of the cgroup tree with its weights, which inotify can keep up to date.

use super::{
    group::Group,
    weights::{self, Weights},
};
use crate::{cgroup, host::Host};
use rustix::{
    fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags},
    io::Errno,
};
use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashMap},
    ffi::OsStr,
    fs,
    mem::MaybeUninit,
    ops::Bound,
    os::{
        fd::OwnedFd,
        unix::{ffi::OsStrExt, fs::MetadataExt},
    },
    path::PathBuf,
    rc::Rc,
};

/// A stream of events without end must not keep the others from being acted on.
const MOST_EVENTS: usize = 1 << 16;

/// A path with a slash at either end, so that a cgroup sorts directly before all below it.
type Key = Rc<[u8]>;

fn child(parent: &[u8], name: &[u8]) -> Key {
    [parent, name, b"/"].concat().into()
}

fn path(key: &[u8]) -> &[u8] {
    let path = key.strip_suffix(b"/").filter(|path| !path.is_empty());
    path.unwrap_or(key)
}

fn matching(groups: &[Group], key: &[u8]) -> Vec<usize> {
    let name = String::from_utf8_lossy(path(key));
    let places = 0..groups.len();
    (places.filter(|&place| groups[place].selector.matches(&name))).collect()
}

pub struct Node {
    key: Key,
    pub id: u64,
    pub depth: usize,
    pub weights: Weights,
    /// The places of the groups that name it.
    pub groups: Vec<usize>,
    has_io: bool,
    /// Somebody has been asked to give it its controllers.
    is_seen_to: bool,
    watch: Option<i32>,
}

impl Node {
    /// As in `/proc/PID/cgroup`.
    pub fn name(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(path(&self.key))
    }

    pub fn path(&self) -> PathBuf {
        OsStr::from_bytes(path(&self.key)).into()
    }

    fn has_rule(&self) -> bool {
        !self.weights.is_empty() || !self.groups.is_empty()
    }
}

pub struct Tree {
    mount: PathBuf,
    groups: Vec<Group>,
    nodes: BTreeMap<Key, Node>,
    inotify: Option<OwnedFd>,
    watched: HashMap<i32, Key>,
    has_changed: bool,
}

impl Tree {
    fn new(host: &Host, groups: Vec<Group>, inotify: Option<OwnedFd>) -> Self {
        let mut tree = Self {
            mount: host.path(cgroup::MOUNT),
            groups,
            nodes: BTreeMap::new(),
            inotify,
            watched: HashMap::new(),
            has_changed: true,
        };
        if tree.mount.join("cgroup.controllers").exists() {
            tree.visit([Key::from(*b"/")]);
        }
        tree
    }

    /// As it is now. It is empty without cgroup version 2.
    pub fn read(host: &Host, groups: Vec<Group>) -> Self {
        Self::new(host, groups, None)
    }

    /// The same, with a watch on as many cgroups as the kernel allows.
    pub fn watch(host: &Host) -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        Self::new(host, Vec::new(), inotify.ok())
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.nodes.values()
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub fn set_groups(&mut self, groups: Vec<Group>) {
        for node in self.nodes.values_mut() {
            node.groups = matching(&groups, &node.key);
            node.is_seen_to = false;
        }
        self.groups = groups;
        self.has_changed = true;
    }

    /// Whether a rule may have changed since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Offers each cgroup that a group names until it is taken, and again if it loses `io`.
    pub fn offer_named(&mut self, mut take: impl FnMut(PathBuf) -> bool) -> bool {
        let is_due = |node: &&mut Node| !node.groups.is_empty() && !node.is_seen_to;
        self.nodes.values_mut().filter(is_due).all(|node| {
            node.is_seen_to = take(node.path());
            node.is_seen_to
        })
    }

    fn directory(&self, key: &[u8]) -> PathBuf {
        self.mount.join(OsStr::from_bytes(&key[1..]))
    }

    /// `key` and all below it.
    fn subtree<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = &'a Key> {
        let from = (Bound::Included(key), Bound::Unbounded);
        let keys = self.nodes.range::<[u8], _>(from).map(|(key, _)| key);
        keys.take_while(move |other| other.starts_with(key))
    }

    fn children(&self, key: &[u8]) -> Vec<Key> {
        let is_child = |other: &&Key| {
            let slashes = other[key.len()..].iter().filter(|&&byte| byte == b'/');
            slashes.count() == 1
        };
        self.subtree(key).filter(is_child).cloned().collect()
    }

    fn forget(&mut self, key: &[u8]) {
        let keys: Vec<_> = self.subtree(key).cloned().collect();
        for node in keys.iter().filter_map(|key| self.nodes.remove(key)) {
            self.has_changed |= node.has_rule();
            if let Some((inotify, watch)) = self.inotify.as_ref().zip(node.watch) {
                self.watched.remove(&watch);
                // The kernel may have dropped it with the directory.
                let _ = inotify::remove_watch(inotify, watch);
            }
        }
    }

    fn add_watch(&mut self, key: &Key) -> Option<i32> {
        let events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MODIFY;
        let watch = inotify::add_watch(self.inotify.as_ref()?, self.directory(key), events).ok()?;
        self.watched.insert(watch, key.clone());
        Some(watch)
    }

    /// Reads one cgroup, and returns the children that it or this copy has and the other lacks.
    fn update(&mut self, key: &Key) -> Vec<Key> {
        let directory = self.directory(key);
        let id = directory.metadata().ok().map(|it| it.ino());
        if self.nodes.get(key).is_some_and(|old| Some(old.id) != id) {
            self.forget(key);
        }
        let Some(id) = id else {
            return Vec::new();
        };
        let mut node = self.nodes.remove(key).unwrap_or_else(|| {
            let groups = matching(&self.groups, key);
            self.has_changed |= !groups.is_empty();
            Node {
                key: key.clone(),
                id,
                depth: key.iter().filter(|&&byte| byte == b'/').count() - 1,
                weights: Weights::default(),
                groups,
                has_io: false,
                is_seen_to: false,
                watch: None,
            }
        });
        // Before anything is read, so that no change falls in between.
        let was_watched = node.watch.is_some();
        node.watch = node.watch.or_else(|| self.add_watch(key));

        let weights = Weights::read(&directory);
        if node.has_io && weights.is_none() {
            node.is_seen_to = false;
            self.has_changed |= node.has_rule();
        }
        node.has_io = weights.is_some();
        let weights = weights.unwrap_or_default();
        self.has_changed |= node.weights != weights;
        node.weights = weights;
        self.nodes.insert(node.key.clone(), node);
        match was_watched {
            true => Vec::new(),
            false => self.compare_children(key),
        }
    }

    fn compare_children(&self, key: &[u8]) -> Vec<Key> {
        let directory = self.directory(key);
        // Most cgroups are leaves, and each has dozens of files.
        let is_leaf = directory.metadata().is_ok_and(|it| it.nlink() == 2);
        let listing = (!is_leaf).then(|| fs::read_dir(&directory).ok()).flatten();
        let now: BTreeSet<_> = (listing.into_iter().flatten().flatten())
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .map(|entry| child(key, entry.file_name().as_bytes()))
            .collect();
        let known = BTreeSet::from_iter(self.children(key));
        now.symmetric_difference(&known).cloned().collect()
    }

    fn visit(&mut self, keys: impl IntoIterator<Item = Key>) {
        let mut pending = Vec::from_iter(keys);
        // Parents first: the watches go to them if there are too few.
        pending.reverse();
        while let Some(key) = pending.pop() {
            pending.extend(self.update(&key));
        }
    }

    fn visit_where(&mut self, is_due: impl Fn(&Node) -> bool) {
        let due = self.nodes().filter(|node| is_due(node));
        self.visit(due.map(|node| node.key.clone()).collect::<Vec<_>>());
    }

    /// Reads all of it again.
    pub fn rescan(&mut self) {
        self.visit_where(|_| true);
        let keys = self.nodes.keys();
        let missed: Vec<_> = keys.flat_map(|key| self.compare_children(key)).collect();
        self.visit(missed);
    }

    /// How many cgroups have no watch.
    pub fn unwatched(&self) -> usize {
        self.nodes.len().saturating_sub(self.watched.len())
    }

    pub fn rescan_unwatched(&mut self) {
        self.visit_where(|node| node.watch.is_none());
    }

    /// A disk that goes takes its lines along, and no event says so.
    pub fn rescan_disks(&mut self) {
        self.visit_where(|node| node.weights.names_disks());
    }

    /// Takes in what has happened to the cgroups that have a watch.
    pub fn catch_up(&mut self) {
        let Some(inotify) = &self.inotify else {
            return;
        };
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        let (mut touched, mut parents) = (BTreeSet::new(), BTreeSet::new());
        let mut has_lost_events = false;
        for count in 0.. {
            if count >= MOST_EVENTS && events.is_buffer_empty() {
                break;
            }
            let event = match events.next() {
                Ok(event) => event,
                Err(error) => {
                    has_lost_events |= error != Errno::AGAIN;
                    break;
                }
            };
            has_lost_events |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let Some((key, name)) = self.watched.get(&event.wd()).zip(event.file_name()) else {
                continue;
            };
            let name = name.to_bytes();
            if event.events().contains(ReadFlags::ISDIR) {
                touched.insert(child(key, name));
            } else if weights::FILES.map(str::as_bytes).contains(&name) {
                touched.insert(key.clone());
            } else if name == b"cgroup.subtree_control" {
                // The children's files come and go with the controller, and raise no event.
                parents.insert(key.clone());
            }
        }
        touched.extend(parents.iter().flat_map(|key| self.children(key)));
        self.visit(touched);
        if has_lost_events {
            self.rescan();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    fn machine() -> (tempfile::TempDir, Host) {
        let root = tempfile::tempdir().unwrap();
        let host = Host::new(root.path().into());
        for name in ["old", "kept"] {
            put(&host, name, "io.weight", "default 7");
        }
        put(&host, "", "cgroup.controllers", "io");
        (root, host)
    }

    fn put(host: &Host, cgroup: &str, file: &str, text: &str) {
        let directory = host.path(cgroup::MOUNT).join(cgroup);
        fs::create_dir_all(&directory).unwrap();
        fs::write(directory.join(file), text).unwrap();
    }

    fn change(host: &Host) {
        fs::remove_dir_all(host.path(cgroup::MOUNT).join("old")).unwrap();
        put(host, "kept", "io.weight", "default 8");
        put(host, "kept/new/deep", "io.weight", "default 9");
    }

    fn weights(tree: &Tree) -> String {
        let line = |node: &Node| Some(format!("{}={} ", node.name(), node.weights.on(&[])?));
        tree.nodes().filter_map(line).collect()
    }

    #[test]
    fn what_a_full_queue_has_lost_is_found() {
        let (_root, host) = machine();
        let mut tree = Tree::watch(&host);
        let room = crate::host::read("/proc/sys/fs/inotify/max_queued_events").unwrap();
        let room: usize = room.parse().unwrap();
        // Events that repeat the last one are merged.
        let noisy = |name| fs::File::create(host.path(cgroup::MOUNT).join(name)).unwrap();
        let mut files = ["a", "b"].map(noisy);
        for count in 0..room {
            files[count % 2].write_all(b"x").unwrap();
        }
        change(&host);
        for _ in 0..=room / MOST_EVENTS {
            tree.catch_up();
        }
        assert_eq!(weights(&tree), "/kept=8 /kept/new/deep=9 ");
        assert_eq!((tree.nodes.len(), tree.watched.len()), (4, 4));
    }

    #[test]
    fn cgroups_without_a_watch_are_read_again() {
        let (_root, host) = machine();
        let mut tree = Tree::read(&host, Vec::new());
        assert!(tree.take_change() && tree.unwatched() == 3);
        tree.rescan_unwatched();
        assert!(!tree.take_change());
        change(&host);
        tree.rescan_unwatched();
        assert!(tree.take_change());
        assert_eq!(weights(&tree), "/kept=8 /kept/new/deep=9 ");
    }
}
