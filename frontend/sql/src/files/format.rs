//! The formats of files, and which options each of them takes.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use tenrel_files::{Compression, Setting};
use tenrel_plan::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Csv,
    Json,
    Arrow,
}

/// The extension that tells the format, and the compression that a further one adds.
pub(super) fn extensions(path: &Path) -> (String, Compression) {
    let extension = |path: &Path| path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    match Compression::named(&extension(path)) {
        Some(compression) => (extension(&path.with_extension("")), compression),
        None => (extension(path), Compression::None),
    }
}

impl Format {
    fn named(name: &str) -> Option<Self> {
        match name {
            "parquet" | "pq" => Some(Self::Parquet),
            "csv" | "tsv" => Some(Self::Csv),
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "arrow" | "ipc" | "feather" => Some(Self::Arrow),
            _ => None,
        }
    }

    /// The format that a table function such as `read_csv` reads.
    pub(crate) fn of_function(name: &str) -> Option<Self> {
        Self::named(name.strip_prefix("read_")?.trim_end_matches("_auto"))
    }

    pub(super) fn of_name(path: &Path) -> Option<Self> {
        Self::named(&extensions(path).0)
    }

    /// By its name or, as Hive gives its files no extension, by its first bytes.
    pub(super) fn of_file(path: &Path) -> Option<Self> {
        Self::of_name(path).or_else(|| {
            let mut magic = [0; 6];
            path.is_file().then(|| File::open(path).ok()?.read_exact(&mut magic).ok())??;
            if magic.starts_with(b"PAR1") { Some(Self::Parquet) } else { (&magic == b"ARROW1").then_some(Self::Arrow) }
        })
    }

    fn reads(self, option: &str) -> bool {
        const OF_ALL: [&str; 3] = ["format", "hive_partitioning", "union_by_name"];
        const OF_TEXT: [&str; 8] = [
            "all_varchar",
            "compression",
            "dateformat",
            "encoding",
            "nullstr",
            "sample_size",
            "timestampformat",
            "types",
        ];
        self == Self::Csv || OF_ALL.contains(&option) || self == Self::Json && OF_TEXT.contains(&option)
    }

    fn writes(self, option: &str) -> bool {
        const OF_CSV: [&str; 7] = ["dateformat", "delim", "escape", "header", "nullstr", "quote", "timestampformat"];
        option == "format"
            || option == "compression" && self != Self::Arrow
            || self == Self::Csv && OF_CSV.contains(&option)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Parquet => "Parquet",
            Self::Csv => "CSV",
            Self::Json => "JSON",
            Self::Arrow => "Arrow",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub(super) format: Option<Format>,
    pub(super) text: tenrel_files::Options,
    /// The one compression that only the pages of Parquet have.
    pub(super) is_snappy: bool,
    given: Vec<&'static str>,
}

impl Options {
    pub(crate) fn of(format: Format) -> Self {
        Self { format: Some(format), ..Self::default() }
    }

    pub(crate) fn set(&mut self, name: &str, value: Setting) -> Result<()> {
        let name = tenrel_files::Options::canonical(name)?;
        self.given.push(name);
        match (name, &value) {
            ("format", Setting::One(word)) => {
                let wrong =
                    || Error::invalid(format!("option `format` must be parquet, csv, json or arrow, not '{word}'"));
                self.format = Some(Format::named(&word.to_ascii_lowercase()).ok_or_else(wrong)?);
            }
            ("compression", Setting::One(word)) if word.eq_ignore_ascii_case("snappy") => self.is_snappy = true,
            _ => self.text.set(name, &value)?,
        }
        Ok(())
    }

    pub(super) fn format_to_read(&self, path: &Path) -> Result<Format> {
        let is_text = || matches!(extensions(path).0.as_str(), "txt" | "tab" | "psv");
        let format = self.format.or_else(|| Format::of_file(path)).or_else(|| is_text().then_some(Format::Csv));
        let format = format.ok_or_else(|| {
            Error::new(ErrorKind::File, format!("cannot tell the format of '{}'", path.display()))
                .with_help("name it with read_csv, read_json or read_parquet")
        })?;
        self.check(format, "reading", Format::reads)
    }

    pub(super) fn format_to_write(&self, path: &Path) -> Result<Format> {
        let format = self.format.or_else(|| Format::of_name(path)).ok_or_else(|| {
            Error::invalid(format!("cannot tell in which format to write '{}'", path.display()))
                .with_help("add (FORMAT parquet), csv, json or arrow")
        })?;
        self.check(format, "writing", Format::writes)
    }

    /// An option that would do nothing is refused, since whoever gave it expects something of it.
    fn check(&self, format: Format, doing: &str, takes: fn(Format, &str) -> bool) -> Result<Format> {
        let idle = self.given.iter().find(|option| !takes(format, option)).map(|option| format!("option `{option}`"));
        match idle.or_else(|| (self.is_snappy && format != Format::Parquet).then(|| "snappy".into())) {
            Some(idle) => Err(Error::invalid(format!("{idle} does not apply to {doing} {}", format.name()))),
            None => Ok(format),
        }
    }
}
