//! Only part of a long text is tokenized. The tokens must be those that the library makes of the whole.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::Int64Type;
use tenrel_plan::tensor::Intake;
use tokenizers::utils::truncation::truncate_encodings;
use tokenizers::{Encoding, PostProcessor, Tokenizer, TruncationDirection, TruncationParams};

use super::Folder;

const PIECES: [&str; 14] =
    ["the ", "film", " ", "\n", "x", "oo", "é", "e\u{301}", "电", "\u{7}", "!", "[SEP]", "<mask>", "good "];

/// Long runs of one piece make stretches with no token, and endless words.
fn random_text(random: &mut fastrand::Rng) -> String {
    let run = |random: &mut fastrand::Rng| {
        let repeats = if random.usize(..4) == 0 { random.usize(..2500) } else { random.usize(1..4) };
        PIECES[random.usize(..PIECES.len())].repeat(repeats)
    };
    (0..random.usize(..12)).map(|_| run(random)).collect()
}

fn truncated(library: &Tokenizer, texts: &[String], limit: usize, direction: TruncationDirection) -> Encoding {
    let max_length = limit - library.get_post_processor().unwrap().added_tokens(texts.len() == 2);
    let mut whole = texts.iter().map(|text| library.encode(&text[..], false).unwrap());
    let truncation = TruncationParams { max_length, direction, ..Default::default() };
    let (mut first, mut second) = truncate_encodings(whole.next().unwrap(), whole.next(), &truncation).unwrap();
    // Joining what was cut from two long texts takes gigabytes.
    second.iter_mut().chain([&mut first]).for_each(|encoding| encoding.set_overflowing(vec![]));
    library.post_process(first, second, true).unwrap()
}

#[test]
fn long_texts_are_truncated_as_the_library_does() {
    let mut random = fastrand::Rng::with_seed(1);
    for (name, max_length) in [("bert_masked", 32), ("roberta_cross_encoder", 21), ("xlm_roberta_sentences", 28)] {
        for (side, direction) in [("right", TruncationDirection::Right), ("left", TruncationDirection::Left)] {
            let folder = Folder::of(name).set("tokenizer_config.json", "truncation_side", side);
            let folder = folder.write("config_sentence_transformers.json", "{}");
            let library = Tokenizer::from_file(folder.path("tokenizer.json")).unwrap();
            let model = folder.load().unwrap();
            let Intake::Text(ours) = &model.function.parameters[0].intake else { panic!("{name} takes no text") };
            for case in 0..15 {
                let texts: Vec<_> = (0..=usize::from(case % 3 == 0)).map(|_| random_text(&mut random)).collect();
                let expected = truncated(&library, &texts, max_length, direction);
                let columns = texts.iter().map(|text| Arc::new(StringArray::from(vec![&text[..]])) as ArrayRef);
                let tokens = ours.call(&columns.collect::<Vec<_>>(), 1).unwrap().as_list::<i32>().value(0);
                let id = |token: ArrayRef| token.as_primitive::<Int64Type>().value(0) as u32;
                let ids: Vec<_> = tokens.as_list::<i32>().iter().flatten().map(id).collect();
                assert_eq!(ids, expected.get_ids(), "{name}, on the {side}, case {case}");
            }
        }
    }
}
