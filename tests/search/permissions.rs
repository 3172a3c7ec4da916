//! A user learns nothing from an index of the keys that they may not read.

use reddle::internals::Rig;

use super::{found, info, run};
use crate::support::Link;

#[test]
fn only_readable_keys_show_in_any_reply() {
    let mut rig = Rig::new(&[]);
    run(
        &mut rig,
        "FT.CREATE i SCHEMA t TEXT g TAG n NUMERIC v VECTOR HNSW 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2; \
         HSET open t \"tea cake\" g public n 1 v Z; HSET shut t \"tea secret\" g private n 2 v A; \
         HSET shut2 n classified; ACL SETUSER guest on nopass +@all %R~open; AUTH guest any",
    );
    assert_eq!(found(&mut rig, "tea"), "open");
    for (request, expected) in [
        ("FT.SEARCH i secret LIMIT 0 0", "[0]"),
        (
            "FT.SEARCH i '*=>[KNN 1 @v $q]' PARAMS 2 q A NOCONTENT DIALECT 2",
            r#"[1, "open"]"#,
        ),
        (
            "FT.SEARCH i '@v:[VECTOR_RANGE 1 $q]' PARAMS 2 q A DIALECT 2",
            "[0]",
        ),
        (
            "FT.AGGREGATE i * GROUPBY 0 REDUCE SUM 1 @n AS sum",
            r#"[1, ["sum", "1"]]"#,
        ),
        ("FT.TAGVALS i g", r#"["public"]"#),
        ("FT.SPELLCHECK i secred", r#"[[TERM, "secred", []]]"#),
        (
            "FT.DROPINDEX i DD",
            "-NOPERM No permissions to delete all of the index's keys",
        ),
    ] {
        assert_eq!(rig.ask(request), expected, "{request}");
    }
    assert!(
        !rig.ask("FT.HYBRID i SEARCH tea VSIM @v $q PARAMS 2 q A")
            .to_string()
            .contains("shut")
    );
    assert!(
        !info(&mut rig, "Index Errors")
            .to_string()
            .contains("classified")
    );
    assert!(rig.ask("FT.GET i shut").is_error());
}
