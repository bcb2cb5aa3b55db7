//! Fits the columns of a table into the width of a terminal.

use unicode_width::UnicodeWidthStr;

/// Names and text are not cut to less than this; columns are left out instead.
const MIN_TEXT_WIDTH: usize = 16;
/// Each column has a rule before it and a space on each side.
const FRAME_WIDTH: usize = 3;
pub const ELLIPSIS: &str = "…";

#[derive(Clone, Copy)]
pub struct Column {
    /// Its index in the result, or `None` for the column that stands for those left out.
    pub source: Option<usize>,
    pub name_width: usize,
    pub value_width: usize,
    pub is_number: bool,
}

const GAP: Column = Column { source: None, name_width: 1, value_width: 1, is_number: false };

impl Column {
    pub fn width(&self) -> usize {
        self.name_width.max(self.value_width)
    }

    /// Numbers are never cut, since what remained would read as another number.
    fn capped(self, cap: usize) -> Self {
        let value_width = if self.is_number { self.value_width } else { self.value_width.min(cap) };
        Self { name_width: self.name_width.min(cap), value_width, ..self }
    }
}

/// Cuts the widest text first, and if that is not enough leaves out the middle columns.
pub fn fit(columns: &[Column], screen_width: usize) -> Vec<Column> {
    let fits = |columns: &[Column], cap| {
        columns.iter().map(|column| column.capped(cap).width() + FRAME_WIDTH).sum::<usize>() < screen_width
    };
    let outermost = |count: usize| {
        let gap = if count < columns.len() { &[GAP][..] } else { &[] };
        [&columns[..count.div_ceil(2)], gap, &columns[columns.len() - count / 2..]].concat()
    };
    let most = columns.len().min(screen_width / FRAME_WIDTH);
    let shown = (1..=most).rev().map(outermost).find(|shown| fits(shown, MIN_TEXT_WIDTH));
    let shown = shown.unwrap_or_else(|| outermost(columns.len().min(1)));
    let cap = (1..=screen_width).rev().find(|&cap| fits(&shown, cap)).unwrap_or(1);
    shown.into_iter().map(|column| column.capped(cap)).collect()
}

/// The start of `text`, which is wider than `width`, and an ellipsis.
pub fn cut(text: &str, width: usize) -> String {
    let ends = text.char_indices().map(|(end, _)| end).take(4 * width);
    let end = ends.take_while(|&end| text[..end].width() < width).last().unwrap_or(0);
    [&text[..end], ELLIPSIS].concat()
}
