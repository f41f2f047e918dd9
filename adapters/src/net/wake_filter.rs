//! Spares a busy task from polling its rare events again and again.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// Polls a group of futures only after one of them has asked to be woken.
pub struct WakeFilter(Arc<Woken>);

struct Woken {
    is_set: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.is_set.store(true, Ordering::SeqCst);
        self.task.wake();
    }
}

impl WakeFilter {
    pub fn new() -> Self {
        Self(Arc::new(Woken { is_set: true.into(), task: AtomicWaker::new() }))
    }

    /// Call this after replacing one of the futures, since the new one has not been polled.
    pub fn reset(&self) {
        self.0.is_set.store(true, Ordering::SeqCst);
    }

    pub fn poll<T>(&self, context: &Context<'_>, group: impl FnOnce(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        self.0.task.register(context.waker());
        if !self.0.is_set.swap(false, Ordering::SeqCst) {
            return Poll::Pending;
        }
        let event = group(&mut Context::from_waker(&Waker::from(Arc::clone(&self.0))));
        // The futures behind the one that is ready may not have been polled.
        if event.is_ready() {
            self.reset();
        }
        event
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn group_is_polled_once_and_then_when_it_is_woken() {
        let (filter, (tell, mut told), mut polls) = (WakeFilter::new(), tokio::sync::oneshot::channel(), 0);
        let mut poll = || {
            filter.poll(&Context::from_waker(Waker::noop()), |context| {
                polls += 1;
                told.poll_unpin(context)
            })
        };
        assert!(poll().is_pending() && poll().is_pending());
        tell.send(7).unwrap();
        assert_eq!((poll(), polls), (Poll::Ready(Ok(7)), 2));
    }
}
