//! What Tab offers: paths inside a string, and otherwise commands, keywords and the session's names.

use crate::Session;
use itertools::Itertools;
use rustyline::completion::{FilenameCompleter, Pair};

use crate::shell::runner::DOT_COMMANDS;
use crate::shell::split::{Splitter, is_word};

const KEYWORDS: &str = "all analyze and as asc between bigint boolean by case cast copy create cross datalog date decimal \
    delete desc describe distinct double drop else end except exists explain false filter float from full function \
    group having ilike in inner insert integer intersect interval into is join language lateral left level like limit \
    model models not null nulls offset on or order outer over partition program programs recursive replace returns right select set \
    show table tables tensor then timestamp to true union update using values varchar view when where window with";
const SETTINGS: [&str; 9] = [
    "device",
    "disabled_optimizations",
    "engine",
    "format",
    "join_orders",
    "memory_limit",
    "threads",
    "timing",
    "vector_bits",
];

/// The byte of `before`, the text up to the cursor, where the completed part starts, and what may replace it.
pub fn candidates(before: &str, session: &Session) -> (usize, Vec<Pair>) {
    if Splitter::after(before).is_in_string() {
        return paths(before, before.rfind('\'').map_or(0, |quote| quote + 1));
    }
    if let Some(path) = before.strip_prefix(".read ") {
        return paths(before, before.len() - path.trim_start_matches([' ', '\'']).len());
    }
    if before.starts_with('.') {
        return (0, starting_with(before, DOT_COMMANDS.map(String::from)));
    }
    let (earlier, word) = before.split_at(before.trim_end_matches(is_word).len());
    if earlier.trim().eq_ignore_ascii_case("set") {
        return (earlier.len(), starting_with(word, SETTINGS.map(String::from)));
    }
    if word.is_empty() {
        return (before.len(), Vec::new());
    }
    let is_shouted = word.starts_with(char::is_uppercase);
    let keywords = KEYWORDS.split(' ').map(|keyword| if is_shouted { keyword.to_uppercase() } else { keyword.into() });
    let is_quoted = earlier.ends_with('"');
    let quote = |name: String| {
        if is_quoted || name.chars().all(is_word) { name } else { format!("\"{}\"", name.replace('"', "\"\"")) }
    };
    let names = session.names().into_iter().filter(|name| !name.contains(char::is_control));
    let mut found = starting_with(word, keywords.chain(names));
    found.iter_mut().for_each(|pair| pair.replacement = quote(pair.display.clone()));
    (earlier.len(), found)
}

fn starting_with(prefix: &str, words: impl IntoIterator<Item = String>) -> Vec<Pair> {
    let prefix = prefix.to_lowercase();
    let matching = words.into_iter().filter(|word| word.to_lowercase().starts_with(&prefix));
    let distinct = matching.unique_by(|word| word.to_lowercase()).sorted();
    distinct.map(|word| Pair { display: word.clone(), replacement: word }).collect()
}

fn paths(before: &str, start: usize) -> (usize, Vec<Pair>) {
    // After a single quote the completer escapes nothing, as in SQL.
    let quoted = format!("'{}", &before[start..]);
    let found = FilenameCompleter::new().complete_path(&quoted, quoted.len()).map(|(_, found)| found);
    let printable = found.unwrap_or_default().into_iter().filter(|pair| !pair.display.contains(char::is_control));
    (start, printable.map(|pair| Pair { replacement: pair.replacement.replace('\'', "''"), ..pair }).collect())
}
