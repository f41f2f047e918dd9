//! A bound that many holders share.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// One holder's part of a [`Budget`], given back when it is dropped.
#[derive(Debug)]
pub struct Share {
    budget: Arc<Budget>,
    size: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    pub fn empty_share(self: &Arc<Self>) -> Share {
        Share { budget: Arc::clone(self), size: 0 }
    }

    pub fn take(self: &Arc<Self>, size: usize) -> Option<Share> {
        let mut share = self.empty_share();
        share.resize(size).then_some(share)
    }
}

impl Share {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Returns false, and stays as it was, if growing would pass the limit.
    pub fn resize(&mut self, size: usize) -> bool {
        let fits = size <= self.size || self.budget.used() + (size - self.size) <= self.budget.limit;
        if fits {
            self.force(size);
        }
        fits
    }

    /// Resizes the share even if that exceeds the limit.
    pub fn force(&mut self, size: usize) {
        if size != self.size {
            self.budget.used.fetch_add(size.wrapping_sub(self.size), Ordering::Relaxed);
            self.size = size;
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.force(0);
    }
}
