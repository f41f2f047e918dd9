//! Mosquitto's ACL file, with Mosquitto's order of precedence.

use std::collections::HashMap;

use super::LineError;
use crate::common::{text, topic};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Read = 1,
    Write = 2,
}

#[derive(Debug, Default)]
pub struct Acl {
    /// `topic` lines before the first `user` line.
    anonymous: Vec<Rule>,
    users: HashMap<String, Vec<Rule>>,
    patterns: Vec<Rule>,
}

#[derive(Debug)]
struct Rule {
    /// Bits of [`Right`]. None at all is `deny`.
    rights: u8,
    filter: String,
}

impl Acl {
    pub fn parse(file: &str) -> Result<Self, LineError> {
        let (mut acl, mut user) = (Self::default(), None);
        for (number, line) in text::entries(file) {
            match split_word(line) {
                ("user", name) if !name.is_empty() => user = Some(name.to_owned()),
                ("topic", rest) => {
                    let rules = user.clone().map_or(&mut acl.anonymous, |user| acl.users.entry(user).or_default());
                    rules.push(Rule::parse(rest).map_err(|fault| (number, fault))?);
                }
                ("pattern", rest) => acl.patterns.push(Rule::parse(rest).map_err(|fault| (number, fault))?),
                _ => return Err((number, format!("{line:?} is none of `user NAME`, `topic …` and `pattern …`"))),
            }
        }
        Ok(acl)
    }

    /// The user's own lines decide first, and then the patterns. Within each, `deny` wins.
    pub fn allows(&self, user: Option<&str>, client: &str, right: Right, topic: &str) -> bool {
        let own = self.own(user).iter().filter(|rule| topic::matches(&rule.filter, topic)).map(|rule| rule.rights);
        let patterns = self.patterns(user, client).filter(|(_, filter)| topic::matches(filter, topic));
        decide(own, right).or_else(|| decide(patterns.map(|(rights, _)| rights), right)).unwrap_or(false)
    }

    pub fn may_read_some(&self, user: Option<&str>, client: &str, filter: &str) -> bool {
        if !topic::has_wildcard(filter) {
            return self.allows(user, client, Right::Read, filter);
        }
        let own = self.own(user).iter().map(|rule| (rule.rights, rule.filter.clone()));
        own.chain(self.patterns(user, client))
            .any(|(rights, rule)| rights & Right::Read as u8 != 0 && overlap(&rule, filter))
    }

    fn own(&self, user: Option<&str>) -> &[Rule] {
        user.map_or(Some(&self.anonymous), |user| self.users.get(user)).map_or(&[], Vec::as_slice)
    }

    /// The patterns with `%u` and `%c` substituted. A name that contains a wildcard would widen them, so it matches
    /// none.
    fn patterns(&self, user: Option<&str>, client: &str) -> impl Iterator<Item = (u8, String)> {
        let safe = !topic::has_wildcard(client) && !user.is_some_and(topic::has_wildcard);
        self.patterns.iter().filter(move |rule| safe && (user.is_some() || !rule.filter.contains("%u"))).map(
            move |rule| {
                let parts: Vec<String> =
                    rule.filter.split("%c").map(|part| part.replace("%u", user.unwrap_or_default())).collect();
                (rule.rights, parts.join(client))
            },
        )
    }
}

impl Rule {
    fn parse(text: &str) -> Result<Self, String> {
        let (rights, filter) = match split_word(text) {
            (filter, "") => (3, filter),
            ("read", filter) => (Right::Read as u8, filter),
            ("write", filter) => (Right::Write as u8, filter),
            ("readwrite", filter) => (3, filter),
            ("deny", filter) => (0, filter),
            (other, _) => return Err(format!("{other:?} is none of read, write, readwrite and deny")),
        };
        let advice = if filter.contains(" #") { "; a comment needs a line of its own" } else { "" };
        topic::check_filter(filter).map_err(|error| format!("{error}{advice}"))?;
        Ok(Self { rights, filter: filter.into() })
    }
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_once([' ', '\t']).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn decide(matching: impl Iterator<Item = u8>, right: Right) -> Option<bool> {
    let mut allowed = None;
    for rights in matching {
        match rights {
            0 => return Some(false),
            rights if rights & right as u8 != 0 => allowed = Some(true),
            _ => {}
        }
    }
    allowed
}

/// Whether some topic matches both filters.
fn overlap(one: &str, other: &str) -> bool {
    let (mut one, mut other) = (one.split('/'), other.split('/'));
    loop {
        match (one.next(), other.next()) {
            (Some("#"), _) | (_, Some("#")) | (None, None) => return true,
            (Some(a), Some(b)) if a == b || a == "+" || b == "+" => {}
            _ => return false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Right::*, *};

    const FILE: &str = "topic read public/#\nuser ann\ntopic a/#\ntopic deny a/secret\ntopic write with space/x\n\
                        pattern write dev/%c/#\npattern read home/%u\npattern deny a/b\n";

    #[test]
    fn rules_apply_as_in_mosquitto() {
        let acl = Acl::parse(FILE).unwrap();
        for (user, client, right, topic, allowed) in [
            (None, "c", Read, "public/x", true),
            (None, "c", Write, "public/x", false),
            (Some("ann"), "c", Read, "public/x", false),
            (Some("ann"), "c", Write, "a/x", true),
            (Some("ann"), "c", Read, "a/secret", false),
            (Some("ann"), "c", Read, "a/b", true),
            (Some("ann"), "c", Write, "with space/x", true),
            (None, "c", Write, "dev/c/t", true),
            (None, "c", Write, "dev/d/t", false),
            (None, "+", Write, "dev/d/t", false),
            (Some("bob"), "c", Read, "home/bob", true),
            (Some("%c"), "bob", Read, "home/bob", false),
            (None, "c", Read, "home/", false),
        ] {
            assert_eq!(acl.allows(user, client, right, topic), allowed, "{user:?} {client} {right:?} {topic}");
        }
        assert!(acl.may_read_some(None, "c", "+/x") && !acl.may_read_some(None, "c", "a/#"));
    }

    #[test]
    fn mistake_names_its_line() {
        assert_eq!(Acl::parse("# note\n\ntopic raed a").unwrap_err().0, 3);
    }
}
