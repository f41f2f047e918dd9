//! Takes the numbers out of similar payloads, and codes each by the one in its place in the payload before.
//!
//! What stays of a payload is its skeleton, in which a byte marks each number's place. Skeletons repeat, so zstd makes
//! almost nothing of them. Any payload comes back byte for byte.

mod coder;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashMap;

use self::{
    coder::{Coder, IntegerOdds, Odds},
    text::{Number, Run},
};

const PLACE: u8 = 1;
/// Each column remembers this many different values.
const RECENT: usize = 32;
/// Further columns share the last, which bounds the memory.
const MAX_COLUMNS: usize = 2048;

/// The odds for one place in one skeleton, whatever the topic.
#[derive(Clone, Default)]
struct Model {
    /// By whether the number before it in the payload was its column's last value again.
    is_same: [Odds; 2],
    is_recent: Odds,
    age: [Odds; RECENT],
    has_same_width: Odds,
    decimals: [Odds; 32],
    has_run: Odds,
    run: [[Odds; 32]; 2],
    rest: IntegerOdds,
    is_falling: Odds,
    /// By its decimals, modulo 3, since those scale the step.
    step: [IntegerOdds; 3],
}

/// Hands out a stretch of columns for each key.
#[derive(Default)]
struct Columns<T> {
    first: HashMap<Vec<u8>, usize>,
    all: Vec<T>,
}

impl<T: Default> Columns<T> {
    fn first_of(&mut self, key: Vec<u8>, count: usize) -> usize {
        let (next, all) = (self.all.len(), &mut self.all);
        match self.first.get(&key) {
            Some(first) => *first,
            None if next == MAX_COLUMNS => next,
            None => {
                all.resize_with((next + count).min(MAX_COLUMNS), T::default);
                *self.first.entry(key).or_insert(next)
            }
        }
    }

    fn get(&mut self, place: usize) -> &mut T {
        &mut self.all[place.min(MAX_COLUMNS - 1)]
    }
}

/// The numbers of one bundle, in either direction.
pub struct Numbers<'a> {
    coder: Coder<'a>,
    models: Columns<Model>,
    /// For each topic too: its latest values, the newest first.
    recent: Columns<Vec<Number>>,
}

impl<'a> Numbers<'a> {
    pub fn writer() -> Self {
        Self { coder: Coder::writer(), models: Columns::default(), recent: Columns::default() }
    }

    pub fn reader(bytes: &'a [u8]) -> Self {
        Self { coder: Coder::reader(bytes), ..Self::writer() }
    }

    pub fn finish(self) -> Vec<u8> {
        self.coder.finish()
    }

    /// Codes a payload's numbers, and returns its skeleton. `None` if it has the byte that marks a place.
    pub fn take_out(&mut self, topic: &str, payload: &[u8]) -> Option<Vec<u8>> {
        let (mut skeleton, mut numbers, mut at) = (Vec::new(), Vec::new(), 0);
        while let Some(&byte) = payload.get(at) {
            // The hyphens of a date are no signs.
            let is_hyphen = byte == b'-' && at > 0 && payload[at - 1].is_ascii_alphanumeric();
            let (number, length) = Number::read(&payload[at..]).filter(|_| !is_hyphen).unzip();
            skeleton.push(if number.is_some() { PLACE } else { Some(byte).filter(|byte| *byte != PLACE)? });
            numbers.extend(number);
            at += length.unwrap_or(1);
        }
        self.code_all(topic, &skeleton, &mut numbers);
        Some(skeleton)
    }

    /// The payload. `None` if it would have more than `limit` bytes.
    pub fn put_back(&mut self, topic: &str, skeleton: &[u8], limit: usize) -> Option<Vec<u8>> {
        let mut numbers = vec![Number::default(); skeleton.iter().filter(|byte| **byte == PLACE).count()];
        self.code_all(topic, skeleton, &mut numbers);
        let (mut payload, mut numbers) = (Vec::new(), numbers.iter());
        for text in skeleton.split(|byte| *byte == PLACE) {
            payload.extend_from_slice(text);
            numbers.next().inspect(|number| number.write(&mut payload));
            if payload.len() > limit {
                return None;
            }
        }
        Some(payload)
    }

    fn code_all(&mut self, topic: &str, skeleton: &[u8], numbers: &mut [Number]) {
        if numbers.is_empty() {
            return;
        }
        let model = self.models.first_of(skeleton.into(), numbers.len());
        let column = self.recent.first_of([&model.to_be_bytes(), topic.as_bytes()].concat(), numbers.len());
        let mut was_same = false;
        for (place, number) in numbers.iter_mut().enumerate() {
            let (model, recent) = (self.models.get(model + place), self.recent.get(column + place));
            let last = recent.first().copied().unwrap_or_default();
            // `17` keeps the width of the `07` before it.
            if number.width == 0 && last.width <= number.whole_digits() {
                number.width = last.width;
            }
            was_same = self.coder.bit(&mut model.is_same[usize::from(was_same)], *number == last);
            let age = recent.iter().position(|other| other == number);
            *number = match was_same {
                true => last,
                false if self.coder.bit(&mut model.is_recent, age.is_some()) => {
                    recent.get(self.coder.symbol(&mut model.age, age.unwrap_or(0))).copied().unwrap_or_default()
                }
                false => model.code(&mut self.coder, &last, number),
            };
            recent.retain(|other| other != number);
            recent.insert(0, *number);
            recent.truncate(RECENT);
        }
    }
}

impl Model {
    /// A value that its column has not had lately.
    fn code(&mut self, coder: &mut Coder<'_>, last: &Number, number: &Number) -> Number {
        let width = match coder.bit(&mut self.has_same_width, number.width == last.width) {
            true => last.width,
            false => coder.symbol(&mut [Odds::default(); 32], number.width.into()) as u8,
        };
        let run = coder.bit(&mut self.has_run, number.run.length > 0).then(|| Run {
            digit: coder.symbol(&mut self.run[0], number.run.digit.into()) as u8,
            length: coder.symbol(&mut self.run[1], number.run.length.into()) as u8,
            rest: coder.integer(&mut self.rest, number.run.rest.into()) as u8,
        });
        let decimals = coder.symbol(&mut self.decimals, number.decimals.into()) as u8;
        let (before, odds) = (last.rescaled(decimals), &mut self.step[usize::from(decimals) % 3]);
        let step = coder.integer(odds, number.value.abs_diff(before)) as i64;
        let is_falling = step > 0 && coder.bit(&mut self.is_falling, number.value < before);
        Number {
            value: before.wrapping_add(if is_falling { -step } else { step }),
            decimals,
            width,
            run: run.unwrap_or_default(),
        }
    }
}
