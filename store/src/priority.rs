//! Priorities, and scheduling between them.

use crate::wire::Malformed;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    Low = 0,
    #[default]
    Normal = 1,
    High = 2,
}

impl Priority {
    /// Lowest first.
    pub const ALL: [Self; 3] = [Self::Low, Self::Normal, Self::High];

    pub fn name(self) -> &'static str {
        ["low", "normal", "high"][self as usize]
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|priority| priority.name() == name)
    }
}

impl TryFrom<u8> for Priority {
    type Error = Malformed;

    fn try_from(code: u8) -> Result<Self, Malformed> {
        Self::ALL.get(usize::from(code)).copied().ok_or(Malformed)
    }
}

/// A set of priorities.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Priorities([bool; 3]);

impl Priorities {
    pub const ALL: Self = Self([true; 3]);
    pub const NONE: Self = Self([false; 3]);

    pub fn of(member: impl FnMut(Priority) -> bool) -> Self {
        Self(Priority::ALL.map(member))
    }

    pub fn contains(self, priority: Priority) -> bool {
        self.0[priority as usize]
    }

    pub fn and(self, other: Self) -> Self {
        Self::of(|priority| self.contains(priority) && other.contains(priority))
    }

    pub fn highest(self) -> Option<Priority> {
        Priority::ALL.into_iter().rfind(|priority| self.contains(*priority))
    }

    pub fn is_empty(self) -> bool {
        self.highest().is_none()
    }
}

/// Gives each batch to the highest waiting priority, without starving the lower ones.
#[derive(Debug, Default)]
pub struct Turns {
    passed_over: [u32; 3],
}

impl Turns {
    /// A priority that has waited through this many batches gets the next.
    const PATIENCE: u32 = 15;

    pub fn next(&mut self, waiting: Priorities) -> Option<Priority> {
        let overdue = Priorities::of(|priority| self.passed_over[priority as usize] >= Self::PATIENCE);
        let chosen = waiting.and(overdue).highest().or(waiting.highest())?;
        for (priority, count) in Priority::ALL.into_iter().zip(&mut self.passed_over) {
            *count = if waiting.contains(priority) && priority != chosen { *count + 1 } else { 0 };
        }
        Some(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn high_priority_goes_first_and_the_others_still_get_a_share() {
        let mut turns = Turns::default();
        let taken: Vec<Priority> = (0..160).filter_map(|_| turns.next(Priorities::ALL)).collect();
        assert_eq!(taken[..15], [Priority::High; 15]);
        assert_eq!(Priority::ALL.map(|priority| taken.iter().filter(|turn| **turn == priority).count()), [9, 10, 141]);
    }
}
