//! A list by ID, with gaps where a reload has taken something out.

#[derive(Debug)]
pub(crate) struct Slots<T>(Vec<Option<T>>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Slots<T> {
    pub fn get(&self, id: impl Into<usize>) -> Option<&T> {
        self.0.get(id.into())?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter().flatten()
    }

    pub fn count(&self) -> usize {
        self.iter().count()
    }

    /// Returns the ID that follows the highest one in use.
    pub fn end(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, id: impl Into<usize>, value: T) {
        let index = id.into();
        self.0.resize_with(self.0.len().max(index + 1), || None);
        if let Some(slot) = self.0.get_mut(index) {
            *slot = Some(value);
        }
    }

    pub(super) fn get_mut(&mut self, id: impl Into<usize>) -> Option<&mut T> {
        self.0.get_mut(id.into())?.as_mut()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().flatten()
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = T> + use<T> {
        std::mem::take(&mut self.0).into_iter().flatten()
    }
}
