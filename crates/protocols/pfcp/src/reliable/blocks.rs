//! A queue that grows a block at a time. One `VecDeque` would hold its caller up while it copied itself to grow.

use std::collections::VecDeque;

const BLOCK: usize = 512;

/// Every block but the first and the last is full, and none is empty.
#[derive(Debug)]
pub struct Blocks<T> {
    blocks: VecDeque<VecDeque<T>>,
    len: usize,
}

impl<T> Blocks<T> {
    pub fn new() -> Self {
        Self { blocks: VecDeque::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The block that has the item at `position`, and its place there.
    fn locate(&self, position: usize) -> (usize, usize) {
        let later = position.checked_sub(self.blocks.front().map_or(0, VecDeque::len));
        later.map_or((0, position), |later| (1 + later / BLOCK, later % BLOCK))
    }

    pub fn get(&self, position: usize) -> Option<&T> {
        let (block, place) = self.locate(position);
        self.blocks.get(block)?.get(place)
    }

    pub fn iter_from(&self, position: usize) -> impl Iterator<Item = &T> {
        let (block, place) = self.locate(position);
        self.blocks.iter().skip(block).flatten().skip(place)
    }

    pub fn push_back(&mut self, item: T) {
        if self.blocks.back().is_none_or(|last| last.len() == BLOCK) {
            self.blocks.push_back(VecDeque::with_capacity(BLOCK));
        }
        if let Some(last) = self.blocks.back_mut() {
            last.push_back(item);
            self.len += 1;
        }
    }

    pub fn pop_front(&mut self) -> Option<T> {
        let item = self.blocks.front_mut()?.pop_front()?;
        self.blocks.pop_front_if(|first| first.is_empty());
        self.len -= 1;
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_one_deque_across_its_blocks() {
        let mut blocks = Blocks::new();
        let mut plain = VecDeque::new();
        let mut numbers = 0..;
        let steps = [(3, 1), (BLOCK - 2, 0), (1, 1), (3 * BLOCK, BLOCK - 1), (0, 1), (7, 9 * BLOCK), (BLOCK + 1, 2)];
        for (pushes, pops) in steps {
            for number in numbers.by_ref().take(pushes) {
                blocks.push_back(number);
                plain.push_back(number);
            }
            (0..pops).for_each(|_| assert_eq!(blocks.pop_front(), plain.pop_front()));
            assert_eq!(blocks.len(), plain.len());
            for position in 0..plain.len() + BLOCK + 1 {
                assert_eq!(blocks.get(position), plain.get(position));
                assert!(blocks.iter_from(position).eq(plain.iter().skip(position)));
            }
        }
    }
}
