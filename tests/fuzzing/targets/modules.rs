//! The targets for documents, search, sketches, time series and vector sets.

use reddle::internals::Rig;

use super::{ask, assert_reloads, call, fresh, halves, restore};

/// JSON that is taken must be stored in a form that parses to itself.
pub fn json(input: &[u8]) {
    let mut rig = fresh();
    for options in [&[][..], &[&b"FPHA"[..], b"FP16"]] {
        if call(
            &mut rig,
            &[&[b"JSON.SET", &b"k"[..], b"$", input], options].concat(),
        ) == b"+OK\r\n"
        {
            ask(&mut rig, "JSON.GET k INDENT _ $..*");
            ask(&mut rig, "JSON.RESP k");
            assert_reloads(&mut rig);
        }
    }
}

/// A path, a zero byte, and a document.
pub fn json_path(input: &[u8]) {
    const USES: &str = "GET,RESP,TYPE,OBJKEYS,ARRINDEX 1,TOGGLE,NUMPOWBY 2,STRAPPEND \"a\",ARRINSERT 0 [1],\
        ARRPOP,ARRTRIM 1 2,MERGE {\"a\":null},SET [[]],CLEAR,DEL";
    let (path, document) = halves(input);
    let mut rig = fresh();
    for line in USES.split(',') {
        call(&mut rig, &[b"JSON.SET", &b"k"[..], b"$", document]);
        let command = format!("JSON.{line}");
        let mut words: Vec<_> = command.split(' ').map(str::as_bytes).collect();
        words.splice(1..1, [b"k", path]);
        assert!(!call(&mut rig, &words).is_empty());
        assert_reloads(&mut rig);
    }
}

/// A query, a zero byte, and a text that is both a document and the parameter `$p`.
pub fn query(input: &[u8]) {
    let (query, text) = halves(input);
    let mut rig = fresh();
    let vector = "v VECTOR HNSW 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2";
    let fields = "t TEXT PHONETIC dm:en INDEXEMPTY g TAG INDEXMISSING n NUMERIC l GEO";
    ask(&mut rig, &format!("FT.CREATE i SCHEMA {fields} {vector}"));
    ask(&mut rig, "HSET a t cats,running g x,y n 2 l 1,2 v ab");
    call(&mut rig, &[&b"HSET"[..], b"b", b"t", text, b"g", text]);
    for dialect in 1..=2 {
        for request in [
            "FT.SEARCH i ? WITHSCORES EXPLAINSCORE SCORER TFIDF HIGHLIGHT SUMMARIZE PARAMS 4 v ab p !",
            "FT.EXPLAIN i ? PARAMS 4 v ab p !",
            "FT.SPELLCHECK i ?",
        ] {
            let request = format!("{request} DIALECT {dialect}");
            let words = request.split(' ').map(|word| match word {
                "?" => query,
                "!" => text,
                word => word.as_bytes(),
            });
            assert!(!call(&mut rig, &Vec::from_iter(words)).is_empty());
        }
    }
}

/// An expression, a zero byte, and the value of its property `@s`.
pub fn expression(input: &[u8]) {
    let (expression, value) = halves(input);
    let mut rig = fresh();
    ask(&mut rig, "FT.CREATE i SCHEMA n NUMERIC SORTABLE t TEXT");
    ask(&mut rig, "HSET a n 2 t word s 1,2");
    call(&mut rig, &[b"HSET", &b"b"[..], b"s", value]);
    for steps in [
        "FILTER ?",
        "APPLY ? AS r GROUPBY 1 @r REDUCE TOLIST 1 @r SORTBY 1 @r",
    ] {
        let request = format!("FT.AGGREGATE i * LOAD 1 @s {steps}");
        let fill = |word| if word == b"?" { expression } else { word };
        let words: Vec<_> = request.split(' ').map(str::as_bytes).map(fill).collect();
        assert!(!call(&mut rig, &words).is_empty());
    }
}

/// Two shapes in well-known text, with a zero byte between them. One is stored, and one is sought.
pub fn shape(input: &[u8]) {
    let (stored, sought) = halves(input);
    let mut rig = fresh();
    ask(&mut rig, "FT.CREATE flat SCHEMA g GEOSHAPE FLAT");
    ask(&mut rig, "FT.CREATE round SCHEMA g GEOSHAPE SPHERICAL");
    call(&mut rig, &[b"HSET", &b"k"[..], b"g", stored]);
    for index in ["flat", "round"] {
        for relation in ["within", "contains", "intersects", "disjoint"] {
            let query = format!("@g:[{relation} $s]");
            let words = [
                "FT.SEARCH",
                index,
                &query,
                "DIALECT",
                "2",
                "PARAMS",
                "2",
                "s",
            ];
            let words = [&words.map(str::as_bytes)[..], &[sought]].concat();
            assert!(!call(&mut rig, &words).is_empty());
        }
    }
}

/// A byte for the version of the JSON type's encoding, and the fields of a value.
pub fn json_payload(input: &[u8]) {
    restore(&[b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c", input, b"\0"].concat());
}

/// The fields of a sketch's payload, after a byte that chooses its type and a byte of version.
pub fn sketch_payload(input: &[u8]) {
    let [kind, version, fields @ ..] = input else {
        return;
    };
    let id = SKETCH_TYPE_IDS[usize::from(*kind) % SKETCH_TYPE_IDS.len()] | u64::from(*version);
    // A checksum of zero is not checked.
    let payload = [
        b"\x07\x81",
        &id.to_be_bytes()[..],
        fields,
        b"\0\x0c\0",
        &[0; 8],
    ]
    .concat();
    let mut rig = fresh();
    if call(&mut rig, &[&b"RESTORE"[..], b"k", b"0", &payload]) == b"+OK\r\n" {
        use_sketch(&mut rig);
    }
}

/// The IDs of the sketches' types in an RDB file, at version 0.
pub const SKETCH_TYPE_IDS: [u64; 5] = [
    0x3016_e5a2_89be_f800,
    0x3016_e5a2_8982_1400,
    0x08c4_a4f9_360f_1000,
    0x4e8a_4af9_360f_1000,
    0x4c32_12f9_360f_1000,
];

/// The length of a filter's header, the header, and then a cursor of one byte with its chunk.
pub fn sketch_chunks(input: &[u8]) {
    let Some((len, rest)) = input.split_first() else {
        return;
    };
    let Some((header, [cursor, chunk @ ..])) = rest.split_at_checked(usize::from(*len)) else {
        return;
    };
    let mut rig = fresh();
    // This bounds what a header may ask for.
    ask(&mut rig, "CONFIG SET maxmemory 64mb");
    for name in [b"BF.LOADCHUNK", b"CF.LOADCHUNK"] {
        if call(&mut rig, &[&name[..], b"k", b"1", header]) == b"+OK\r\n" {
            call(
                &mut rig,
                &[&name[..], b"k", cursor.to_string().as_bytes(), chunk],
            );
            use_sketch(&mut rig);
        }
    }
}

/// Those that are for another type of sketch are refused.
fn use_sketch(rig: &mut Rig) {
    const USES: &str = "COPY k untouched,BF.MEXISTS k a b,BF.ADD k c,BF.INFO k,BF.DEBUG k,BF.SCANDUMP k 1,\
        CF.COUNT k a,CF.DEL k a,CF.ADD k c,CF.COMPACT k,CF.INFO k,CF.SCANDUMP k 1,\
        CMS.INCRBY k a 1,CMS.MERGE k 2 k untouched WEIGHTS 2 -1,CMS.QUERY k a,CMS.INFO k,\
        TOPK.ADD k a b z,TOPK.INCRBY k y 100000,TOPK.COUNT k a,TOPK.LIST k WITHCOUNT,TOPK.INFO k,\
        TDIGEST.QUANTILE k 0 0.3 1,TDIGEST.CDF k 0 2,TDIGEST.REVRANK k 2,TDIGEST.BYREVRANK k 1,\
        TDIGEST.TRIMMED_MEAN k 0.1 0.9,TDIGEST.ADD k 2 -7,TDIGEST.MERGE k 1 untouched,TDIGEST.INFO k";
    for line in USES.split(',') {
        assert!(!ask(rig, line).is_empty());
        // One add can make a filter billions of times bigger, which is too slow to save here.
        if ask(rig, "MEMORY USAGE k").len() > ":9999999\r\n".len() {
            return;
        }
    }
    assert_reloads(rig);
}

/// A byte for the version of the time series' encoding, and the fields of a value. It is restored
/// beside a compaction `d` that names it as its source, so that its rules can come to life.
pub fn series_payload(input: &[u8]) {
    const SETUP: &str = "TS.CREATE k,TS.CREATE d,TS.CREATERULE k d AGGREGATION sum 1";
    const USES: &str = "TS.INFO k DEBUG,TS.GET d LATEST,TS.REVRANGE k - + COUNT 9 AGGREGATION twa 7 EMPTY,\
        TS.RANGE k - + AGGREGATION avg 1000,TS.MRANGE - + WITHLABELS FILTER t=1,TS.ADD k 5 1 ON_DUPLICATE sum,\
        TS.INCRBY k 1,TS.DEL k 3 1000,TS.ADD k 9223372036854775807 1,TS.ALTER k RETENTION 5 LABELS,RENAME k j";
    let mut rig = fresh();
    SETUP.split(',').for_each(|line| _ = ask(&mut rig, line));
    // The type's ID, and at the end the RDB version and a checksum of zero, which is not checked.
    let id = b"\x07\x81\x4d\x20\xc1\xf9\x36\x0f\x10";
    let payload = [id, input, b"\0\x0c\0\0\0\0\0\0\0\0\0"].concat();
    if call(
        &mut rig,
        &[&b"RESTORE"[..], b"k", b"0", &payload, b"REPLACE"],
    ) == b"+OK\r\n"
    {
        ask(&mut rig, "COPY k untouched");
        USES.split(',')
            .for_each(|line| assert!(!ask(&mut rig, line).is_empty()));
        assert_reloads(&mut rig);
    }
}

/// A byte for the count of samples, and the bits of a compressed chunk, in a series that is otherwise sound.
pub fn series_chunk(input: &[u8]) {
    let Some((&count, bits)) = input.split_first() else {
        return;
    };
    let long = |number: usize| [&[0x80][..], &(number as u32).to_be_bytes()].concat();
    let numbers = |numbers: &[usize]| -> Vec<u8> {
        let field = |&number| [vec![2], long(number)].concat();
        numbers.iter().flat_map(field).collect()
    };
    let zero = b"\x04\0\0\0\0\0\0\0\0";
    let fields: [&[u8]; 10] = [
        b"\x08\x05\x01k",
        &numbers(&[0, 48, 2, 0]),
        zero,
        &numbers(&[0; 4]),
        zero,
        &numbers(&[0, 0, 1, bits.len(), count.into(), 8 * bits.len()]),
        &numbers(&[0; 7]),
        b"\x05",
        &long(bits.len()),
        bits,
    ];
    series_payload(&fields.concat());
}

/// A filter of VSIM, a zero byte, and an element's attributes.
pub fn vector_filter(input: &[u8]) {
    let (filter, attributes) = halves(input);
    let mut rig = fresh();
    ask(&mut rig, "VADD k VALUES 1 1 a");
    call(&mut rig, &[&b"VSETATTR"[..], b"k", b"a", attributes]);
    let reply = call(
        &mut rig,
        &[&b"VSIM"[..], b"k", b"ELE", b"a", b"FILTER", filter],
    );
    assert!(reply.starts_with(b"*") || reply.starts_with(b"-ERR syntax error in FILTER"));
}

/// The fields of a vector set's payload.
pub fn vector_payload(input: &[u8]) {
    const USES: &str = "VINFO k,VEMB k a,VLINKS k a WITHSCORES,VSIM k ELE a WITHSCORES COUNT 1 EF 1,\
        VSIM k VALUES 3 1 2 3 FILTER .n,VADD k VALUES 3 1 2 3 b M 4,VREM k a,VRANGE k - +";
    let mut rig = fresh();
    // The type's ID, and at the end the RDB version and a checksum of zero, which is not checked.
    let id = b"\x07\x81\xbd\xe7\x2d\xa2\xbb\x1e\xb4\0";
    let payload = [id, input, b"\0\x0c\0\0\0\0\0\0\0\0\0"].concat();
    if call(&mut rig, &[&b"RESTORE"[..], b"k", b"0", &payload]) == b"+OK\r\n" {
        for line in USES.split(',') {
            assert!(!ask(&mut rig, line).is_empty());
        }
        assert_reloads(&mut rig);
    }
}
