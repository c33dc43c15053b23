//! A pointer that readers follow without a lock while one writer replaces it.
#![allow(unsafe_code)]

use std::{
    any::Any,
    marker::PhantomData,
    sync::{
        Arc,
        atomic::{AtomicPtr, Ordering},
    },
};

use crossbeam_epoch::Guard;

/// Holds one `Arc<T>`, as a raw pointer.
pub(super) struct Rcu<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T: Send + Sync + 'static> Rcu<T> {
    pub fn new(value: T) -> Self {
        Self(AtomicPtr::new(Arc::into_raw(Arc::new(value)).cast_mut()), PhantomData)
    }

    /// `guard` comes from `crossbeam_epoch::pin`: this crate makes no other collector.
    #[inline(always)]
    pub fn read<'a>(&'a self, _guard: &'a Guard) -> &'a T {
        // SAFETY: a replaced value is kept until every guard that could have seen it is gone.
        unsafe { &*self.0.load(Ordering::Acquire) }
    }

    pub fn replace(&self, value: T, retired: &mut Retired) {
        let guard = crossbeam_epoch::pin();
        let old = self.0.swap(Arc::into_raw(Arc::new(value)).cast_mut(), Ordering::AcqRel);
        // SAFETY: the pointer came from `into_raw`, and the swap made its count ours.
        let old = unsafe { Arc::from_raw(old) };
        // crossbeam runs deferred work on whichever thread pins, which may be a worker. So that
        // work only gives up a count, and the writer frees the value by dropping the last.
        retired.0.push(old.clone());
        guard.defer(move || drop(old));
    }
}

impl<T> Drop for Rcu<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `into_raw`, and readers borrow `self`, so none is left.
        drop(unsafe { Arc::from_raw(*self.0.get_mut()) });
    }
}

/// Replaced values, which readers may still hold.
#[derive(Default)]
pub(super) struct Retired(Vec<Arc<dyn Any + Send + Sync>>);

impl Retired {
    /// Frees what no reader can hold, and tells whether anything is left.
    pub fn reclaim(&mut self) -> bool {
        // Garbage expires after two epochs, and each flush advances at most one.
        for _ in 0..3 {
            if !self.0.is_empty() {
                crossbeam_epoch::pin().flush();
                self.0.retain(|value| Arc::strong_count(value) > 1);
            }
        }
        !self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::mpsc::{self, Sender},
        thread::{self, ThreadId},
    };

    use super::*;

    struct Witness(Sender<ThreadId>);

    impl Drop for Witness {
        fn drop(&mut self) {
            let _ = self.0.send(thread::current().id());
        }
    }

    #[test]
    fn a_replaced_value_outlives_its_reader_and_is_freed_by_the_writer() {
        let (witness, freed) = mpsc::channel();
        let cell = Rcu::new(Witness(witness.clone()));
        let mut retired = Retired::default();

        let reader = crossbeam_epoch::pin();
        cell.read(&reader);
        cell.replace(Witness(witness), &mut retired);
        assert!(retired.reclaim());
        drop(reader);

        // Another thread runs the deferred work.
        let count = || Arc::strong_count(&retired.0[0]);
        thread::scope(|scope| {
            scope.spawn(|| {
                while count() > 1 {
                    crossbeam_epoch::pin().flush();
                }
            });
        });
        assert!(freed.try_recv().is_err());
        assert!(!retired.reclaim());
        assert_eq!(freed.try_recv(), Ok(thread::current().id()));
    }
}
