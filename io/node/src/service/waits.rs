//! Tasks that wait for a time, or for the state machine to touch a name.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// Waiters by what they wait for, and then by their arrival. One that is no longer listed is due.
pub(super) struct WaitList<K> {
    waiters: RefCell<BTreeMap<(K, u64), Option<Waker>>>,
    arrivals: Cell<u64>,
}

impl<K: Ord + Clone> WaitList<K> {
    pub(super) fn new() -> Rc<Self> {
        Rc::new(Self { waiters: RefCell::default(), arrivals: Cell::new(0) })
    }

    pub(super) fn add(self: &Rc<Self>, key: K) -> Waiter<K> {
        let place = (key, self.arrivals.replace(self.arrivals.get() + 1));
        self.waiters.borrow_mut().insert(place.clone(), None);
        Waiter { list: self.clone(), place }
    }

    pub(super) fn first(&self) -> Option<K> {
        self.waiters.borrow().first_key_value().map(|((key, _), _)| key.clone())
    }

    pub(super) fn wake(&self, range: impl RangeBounds<(K, u64)>) {
        let mut waiters = self.waiters.borrow_mut();
        waiters.extract_if(range, |_, _| true).filter_map(|(_, waker)| waker).for_each(Waker::wake);
    }
}

pub(super) struct Waiter<K: Ord> {
    list: Rc<WaitList<K>>,
    place: (K, u64),
}

impl<K: Ord> Future for Waiter<K> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut waiters = self.list.waiters.borrow_mut();
        let Some(waker) = waiters.get_mut(&self.place) else { return Poll::Ready(()) };
        *waker = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl<K: Ord> Drop for Waiter<K> {
    fn drop(&mut self) {
        self.list.waiters.borrow_mut().remove(&self.place);
    }
}
