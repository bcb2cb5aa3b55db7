//! The decisions of a generator, read from bytes. The first option of each is the simplest, so that making bytes
//! smaller makes a query simpler.

pub struct Choices(std::vec::IntoIter<u8>);

impl Choices {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(bytes.into_iter())
    }

    pub fn below(&mut self, count: usize) -> usize {
        usize::from(self.0.next().unwrap_or(0)) * count / 256
    }

    pub fn flip(&mut self) -> bool {
        self.below(2) == 1
    }

    pub fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    /// From one to `most` texts, with commas between.
    pub fn list(&mut self, most: usize, mut item: impl FnMut(&mut Self, usize) -> String) -> String {
        (0..=self.below(most)).map(|number| item(self, number)).collect::<Vec<_>>().join(", ")
    }
}
