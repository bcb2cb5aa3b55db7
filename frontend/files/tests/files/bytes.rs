//! Encodings and compression.

use std::io::Write;

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use tenrel_files::Compression;

use crate::support::{csv, json, refused};

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn compressed(compression: Compression, bytes: &[u8]) -> Vec<u8> {
    let mut out = compression.writer(vec![]).unwrap();
    out.write_all(bytes).unwrap();
    out.finish().unwrap()
}

#[test]
fn unicode_is_found_with_or_without_a_mark() {
    let expected = ["n Int64|s Text", "1|Zoë 東京 🙂"];
    let forms = |text: &str| {
        let encode = |text: String| [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into_bytes()];
        [text.to_string(), format!("\u{feff}{text}")].into_iter().flat_map(encode)
    };
    forms("n\ts\r\n1\tZoë 東京 🙂\r\n").for_each(|bytes| assert_eq!(csv(bytes, "").unwrap(), expected));
    forms("{\"n\":1,\"s\":\"Zoë 東京 🙂\"}").for_each(|bytes| assert_eq!(json(bytes, "").unwrap(), expected));
    assert_eq!(csv("s\na\0\n", "").unwrap(), ["s Text", "a\0"]);
    let unpaired = [utf16("\u{feff}a\nb\n", u16::to_le_bytes), vec![0, 0xd8, b'c', 0]].concat();
    refused(csv(unpaired, ""), &["line 3:", "not valid UTF-16LE"]);
}

#[test]
fn code_pages_are_found_where_the_text_shows_them() {
    let samples = [
        (WINDOWS_1252, ["José Müller", "Ångström", "5 €", "“ça”"]),
        (WINDOWS_1251, ["Москва столица", "Санкт-Петербург", "Нижний Новгород", "Ростов-на-Дону"]),
        (SHIFT_JIS, ["東京都の天気は晴れです", "大阪へ行きます", "ありがとうございます", "コンピューター"]),
        (GBK, ["北京市海淀区中关村", "上海市浦东新区", "这是一个测试文件", "我们的公司在广州"]),
    ];
    for (encoding, names) in samples {
        let text = format!("name\n{}\n", names.join("\n"));
        assert_eq!(csv(encoding.encode(&text).0, "").unwrap()[1..], names);
    }
    let late = format!("name\n{}Müller\n", "a plain name of some length\n".repeat(45_000));
    assert_eq!(csv(WINDOWS_1252.encode(&late).0, "").unwrap()[45_001], "Müller");
}

#[test]
fn a_doubtful_encoding_is_reported_and_settled() {
    let polish = WINDOWS_1250.encode("city\nRome\nŁódź\n").0;
    refused(csv(&polish, ""), &["line 3:", "uncertain", "encoding => "]);
    assert_eq!(csv(&polish, "encoding=cp1250").unwrap()[2], "Łódź");
    refused(csv(&polish, "encoding=utf-8"), &["line 3:", "not valid UTF-8"]);
    refused(csv(["name\nZoë\nJos".as_bytes(), b"\xe9\n"].concat(), ""), &["line 3:", "not valid UTF-8"]);
    refused(csv(b"PK\x03\x04...", ""), &["workbook"]);
}

#[test]
fn compression_is_found_by_content() {
    let (first, second) = (utf16("\u{feff}a;b\n1;x\n", u16::to_le_bytes), utf16("2;y\n", u16::to_le_bytes));
    for compression in [Compression::Gzip, Compression::Zstd, Compression::Bzip2, Compression::Xz] {
        let bytes = [compressed(compression, &first), compressed(compression, &second)].concat();
        assert_eq!(csv(&bytes, "").unwrap(), ["a Int64|b Text", "1|x", "2|y"]);
        refused(csv(&bytes[..bytes.len() - 3], ""), &["cut short"]);
        assert_eq!(json(compressed(compression, b"[{\"a\":1}]"), "").unwrap(), ["a Int64", "1"]);
    }
}
