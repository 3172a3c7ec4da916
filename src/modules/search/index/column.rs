//! A value for each of some small numbers, such as one for each document.

use std::ops::Range;

const PAGE_LEN: usize = 256;
const WORD_BITS: usize = u64::BITS as usize;

/// A map from dense `u32`s, kept in pages. Growing never moves more than one page, and a page that
/// has become empty is freed.
pub struct Column<T> {
    pages: Vec<Page<T>>,
    len: usize,
    /// How many items the pages have room for.
    capacity: usize,
}

struct Page<T> {
    /// A bit for each item that is in use. The others hold the default value.
    used: [u64; PAGE_LEN / WORD_BITS],
    items: Vec<T>,
}

impl<T> Page<T> {
    #[inline]
    fn has(&self, at: usize) -> bool {
        self.used[at / WORD_BITS] >> (at % WORD_BITS) & 1 == 1
    }

    fn flip(&mut self, at: usize) {
        self.used[at / WORD_BITS] ^= 1 << (at % WORD_BITS);
    }
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self {
            used: [0; _],
            items: Vec::new(),
        }
    }
}

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self {
            pages: Vec::new(),
            len: 0,
            capacity: 0,
        }
    }
}

#[inline]
fn split(id: u32) -> (usize, usize) {
    (id as usize / PAGE_LEN, id as usize % PAGE_LEN)
}

impl<T: Default> Column<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A number above every one in use.
    pub fn limit(&self) -> u32 {
        (self.pages.len() * PAGE_LEN) as u32
    }

    /// The memory of the items themselves, without what they own.
    pub fn heap_bytes(&self) -> usize {
        self.capacity * size_of::<T>() + self.pages.capacity() * size_of::<Page<T>>()
    }

    #[inline]
    pub fn get(&self, id: u32) -> Option<&T> {
        let (page, at) = split(id);
        self.pages.get(page).filter(|it| it.has(at))?.items.get(at)
    }

    #[inline]
    pub fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        let (page, at) = split(id);
        let page = self.pages.get_mut(page).filter(|it| it.has(at))?;
        page.items.get_mut(at)
    }

    /// Returns the item that this replaces.
    pub fn insert(&mut self, id: u32, item: T) -> Option<T> {
        let (page, at) = split(id);
        if page >= self.pages.len() {
            self.pages.resize_with(page + 1, Page::default);
        }
        let page = &mut self.pages[page];
        if at >= page.items.len() {
            let len = (at + 1).next_power_of_two();
            self.capacity += len - page.items.len();
            page.items.reserve_exact(len - page.items.len());
            page.items.resize_with(len, T::default);
        }
        let old = std::mem::replace(&mut page.items[at], item);
        if page.has(at) {
            return Some(old);
        }
        page.flip(at);
        self.len += 1;
        None
    }

    pub fn remove(&mut self, id: u32) -> Option<T> {
        let (page, at) = split(id);
        let page = self.pages.get_mut(page).filter(|it| it.has(at))?;
        let item = std::mem::take(&mut page.items[at]);
        page.flip(at);
        self.len -= 1;
        if page.used.iter().all(|&word| word == 0) {
            self.capacity -= std::mem::take(page).items.len();
            while self.pages.pop_if(|it| it.items.is_empty()).is_some() {}
        }
        Some(item)
    }

    /// Stores `item`, or removes the old one if there is none. Returns the old one.
    pub fn set(&mut self, id: u32, item: Option<T>) -> Option<T> {
        match item {
            Some(item) => self.insert(id, item),
            None => self.remove(id),
        }
    }

    /// The numbers in use among `ids`, ascending. The range must start and end at multiples of 64.
    pub fn ids_in(&self, ids: Range<u32>) -> impl Iterator<Item = u32> {
        let firsts = (ids.start..ids.end.min(self.limit())).step_by(WORD_BITS);
        firsts.flat_map(|first| {
            let (page, at) = split(first);
            ones(self.pages[page].used[at / WORD_BITS]).map(move |bit| first + bit)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        let ids = self.ids_in(0..self.limit());
        ids.filter_map(|id| Some((id, self.get(id)?)))
    }
}

/// The places of the bits that are set, from the lowest.
#[inline]
pub fn ones(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let place = word.trailing_zeros();
        word &= word.checked_sub(1)?;
        Some(place)
    })
}
