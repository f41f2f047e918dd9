//! Topics and MQTT topic filters, which all protocols share (MQTT 5, section 4.7).

use foldhash::HashMap;

pub const MAX_LEN: usize = 1024;
pub const MAX_DEPTH: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TopicError {
    #[error("the topic is empty")]
    Empty,
    #[error("the topic is longer than {MAX_LEN} bytes")]
    TooLong,
    #[error("the topic has more than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the topic holds a NUL character")]
    Nul,
    #[error("the topic holds + or #, which only a filter may")]
    Wildcard,
    #[error("in a filter, + must be a whole level, and # the whole of the last level")]
    MisplacedWildcard,
    #[error("topics under $SYS, and a hub's $fleet/NODE/state, are the gateway's own")]
    Reserved,
    #[error("the topic id is unknown; at QoS -1 it must be short, or in the listener's `predefined`")]
    UnknownId,
}

/// Checks a topic that a peer wants to publish to.
pub fn check_topic(topic: &str) -> Result<(), TopicError> {
    check_name(topic)?;
    if topic == "$SYS" || topic.starts_with("$SYS/") { Err(TopicError::Reserved) } else { Ok(()) }
}

/// Checks a topic that a peer wants to read.
pub fn check_name(topic: &str) -> Result<(), TopicError> {
    check_size(topic)?;
    if has_wildcard(topic) { Err(TopicError::Wildcard) } else { Ok(()) }
}

pub fn check_filter(filter: &str) -> Result<(), TopicError> {
    check_size(filter)?;
    let mut levels = filter.rsplit('/');
    let plain = |level: &str| level == "+" || !has_wildcard(level);
    let last_is_good = levels.next().is_some_and(|last| last == "#" || plain(last));
    if last_is_good && levels.all(plain) { Ok(()) } else { Err(TopicError::MisplacedWildcard) }
}

pub fn has_wildcard(text: &str) -> bool {
    text.bytes().any(|byte| byte == b'+' || byte == b'#')
}

fn check_size(text: &str) -> Result<(), TopicError> {
    match text.len() {
        0 => Err(TopicError::Empty),
        len if len > MAX_LEN => Err(TopicError::TooLong),
        len if len >= MAX_DEPTH && text.split('/').count() > MAX_DEPTH => Err(TopicError::TooDeep),
        _ if text.contains('\0') => Err(TopicError::Nul),
        _ => Ok(()),
    }
}

pub fn matches(filter: &str, topic: &str) -> bool {
    // A filter that starts with a wildcard does not match the server's own topics [MQTT-4.7.2-1].
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if levels.next().is_none_or(|level| wanted != "+" && wanted != level) {
            return false;
        }
    }
    levels.next().is_none()
}

/// Values by filter. Finding those that match a topic does not cost more as filters are added.
#[derive(Debug)]
pub struct FilterTree<V> {
    // Both are boxed, since most levels have no value and one child, in a table with room for four.
    value: Option<Box<V>>,
    children: HashMap<Box<str>, Box<Self>>,
}

impl<V> Default for FilterTree<V> {
    fn default() -> Self {
        Self { value: None, children: HashMap::default() }
    }
}

impl<V> FilterTree<V> {
    pub fn entry(&mut self, filter: &str) -> &mut V
    where
        V: Default,
    {
        let node = filter.split('/').fold(self, |node, level| &mut **node.children.entry(level.into()).or_default());
        node.value.get_or_insert_default().as_mut()
    }

    /// Changes the filter's value, if it has one, and removes it unless `keep` returns true.
    pub fn retain(&mut self, filter: &str, keep: impl FnOnce(&mut V) -> bool) {
        self.retain_below(filter.split('/'), keep);
    }

    fn retain_below(&mut self, mut levels: std::str::Split<'_, char>, keep: impl FnOnce(&mut V) -> bool) {
        let Some(level) = levels.next() else {
            self.value.take_if(|value| !keep(value.as_mut()));
            return;
        };
        if let Some(child) = self.children.get_mut(level) {
            child.retain_below(levels, keep);
            if child.value.is_none() && child.children.is_empty() {
                self.children.remove(level);
            }
        }
    }

    /// Visits the value of every filter that matches `topic`.
    pub fn visit<'a>(&'a self, topic: &str, visit: &mut impl FnMut(&'a V)) {
        self.visit_below(topic.split('/'), !topic.starts_with('$'), visit);
    }

    fn visit_below<'a>(&'a self, mut levels: std::str::Split<'_, char>, wild: bool, visit: &mut impl FnMut(&'a V)) {
        let wildcard = |level: &str| self.children.get(level).filter(|_| wild);
        if let Some(value) = wildcard("#").and_then(|rest| rest.value.as_deref()) {
            visit(value);
        }
        let Some(level) = levels.next() else { return self.value.as_deref().into_iter().for_each(visit) };
        for child in [self.children.get(level), wildcard("+")].into_iter().flatten() {
            child.visit_below(levels.clone(), true, visit);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn filters_match_as_the_standard_says() {
        for (filter, topic) in [("a/#", "a"), ("a/+", "a/"), ("+/+", "/a"), ("#", "a/b"), ("$SYS/#", "$SYS/a")] {
            assert!(matches(filter, topic), "{filter} {topic}");
        }
        for (filter, topic) in [("a/+", "a"), ("+", "/a"), ("#", "$SYS/a"), ("+/a", "$SYS/a"), ("a", "A")] {
            assert!(!matches(filter, topic), "{filter} {topic}");
        }
        for filter in ["a#", "#/a", "a/+b", ""] {
            assert!(check_filter(filter).is_err(), "{filter}");
        }
    }

    proptest! {
        #[test]
        fn tree_agrees_with_matching_one_by_one(
            filters in prop::collection::btree_set(r"((a|\$b|\+|)/){0,3}(a|\$b|\+|#)", 0..12),
            topic in r"((a|\$b|)/){0,3}(a|\$b)",
        ) {
            let mut tree = FilterTree::<String>::default();
            filters.iter().for_each(|filter| tree.entry(filter).clone_from(filter));
            let mut found = Vec::new();
            tree.visit(&topic, &mut |filter| found.push(filter.clone()));
            found.sort();
            prop_assert_eq!(found, filters.iter().filter(|filter| matches(filter, &topic)).cloned().collect::<Vec<_>>());
            filters.iter().for_each(|filter| tree.retain(filter, |_| false));
            prop_assert!(tree.children.is_empty());
        }
    }
}
