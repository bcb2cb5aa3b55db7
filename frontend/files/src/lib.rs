//! CSV and JSON files, as people save them, as streams of Arrow batches.
