//! The few items with the highest scores, out of any number.

pub struct Ranking<T> {
    limit: usize,
    /// The highest score comes first, and of equal scores the one that was offered first.
    places: Vec<(u64, T)>,
}

impl<T> Ranking<T> {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            places: Vec::new(),
        }
    }

    /// Returns whether the score earned a place. Only then is `item` called.
    pub fn offer(&mut self, score: u64, item: impl FnOnce() -> T) -> bool {
        let place = self.places.partition_point(|&(other, _)| other >= score);
        if place >= self.limit {
            return false;
        }
        self.places.truncate(self.limit - 1);
        self.places.insert(place, (score, item()));
        true
    }

    pub fn clear(&mut self) {
        self.places.clear();
    }

    pub fn places(&self) -> &[(u64, T)] {
        &self.places
    }
}

#[test]
fn the_highest_scores_stay_and_a_tie_goes_to_the_earlier() {
    let mut ranking = Ranking::new(2);
    let offers = [(1, 'a'), (5, 'b'), (3, 'c'), (3, 'd')];
    let placed = offers.map(|(score, item)| ranking.offer(score, || item));
    assert_eq!(placed, [true, true, true, false]);
    assert_eq!(ranking.places(), [(5, 'b'), (3, 'c')]);
    assert!(!Ranking::new(0).offer(1, || ()));
}
