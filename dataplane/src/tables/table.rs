//! An array indexed by ID. Snapshots share it, and it is copied when it is changed.

use std::{marker::PhantomData, sync::Arc};

use crate::cache::prefetch;

#[derive(Clone)]
pub(crate) struct Table<Id, T>(Arc<[Option<T>]>, PhantomData<Id>);

impl<Id, T> Default for Table<Id, T> {
    fn default() -> Self {
        Self(Arc::new([]), PhantomData)
    }
}

impl<Id: Into<usize>, T: Clone> Table<Id, T> {
    #[inline(always)]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.0.get(id.into())?.as_ref()
    }

    /// Asks the CPU for an entry that will soon be read.
    #[inline(always)]
    pub fn prefetch(&self, id: Id) {
        prefetch(self.0.as_ptr().wrapping_add(id.into()));
    }

    pub fn set(&mut self, id: Id, value: Option<T>) {
        let index = id.into();
        // Spare the copy, and the growth, if there is nothing to remove.
        if value.is_none() && !matches!(self.0.get(index), Some(Some(_))) {
            return;
        }
        if index >= self.0.len() {
            let grown = 0..(index + 1).next_power_of_two();
            self.0 = grown.map(|index| self.0.get(index).cloned().flatten()).collect();
        }
        if let Some(slot) = Arc::make_mut(&mut self.0).get_mut(index) {
            *slot = value;
        }
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        Arc::make_mut(&mut self.0).iter_mut().flatten()
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        Arc::make_mut(&mut self.0).get_mut(id.into())?.as_mut()
    }
}
