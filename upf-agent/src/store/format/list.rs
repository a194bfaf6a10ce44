//! A list in a record, which is written straight from what is in memory.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A list in memory whose items can be turned into records of type `R`.
pub trait Source<R> {
    fn len(&self) -> usize;
    fn record(&self, index: usize) -> R;
}

impl<T, R: for<'a> From<&'a T>> Source<R> for Vec<T> {
    fn len(&self) -> usize {
        Vec::len(self)
    }

    fn record(&self, index: usize) -> R {
        R::from(&self[index])
    }
}

/// It is stored as a `Vec<R>` is, and writing it allocates nothing.
pub enum List<'a, R> {
    Read(Vec<R>),
    Borrowed(&'a dyn Source<R>),
}

impl<R> List<'_, R> {
    /// What is kept in memory for these records, in a vector without room to spare.
    pub fn convert<T: From<R>>(self) -> Vec<T> {
        let mut items: Vec<T> = match self {
            Self::Read(records) => records.into_iter().map(T::from).collect(),
            Self::Borrowed(source) => (0..source.len()).map(|index| source.record(index).into()).collect(),
        };
        items.shrink_to_fit();
        items
    }
}

impl<R: Serialize> Serialize for List<'_, R> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Read(records) => records.serialize(serializer),
            Self::Borrowed(source) => serializer.collect_seq((0..source.len()).map(|index| source.record(index))),
        }
    }
}

impl<'de, R: Deserialize<'de>> Deserialize<'de> for List<'_, R> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::Read)
    }
}
