//! Every group of benchmarks runs at a tiny size, and gives its figures.

use std::collections::BTreeSet;

use osd_tests::programs::{succeed, tool};
use serde_json::Value;

/// The names that a pattern stands for: `a_{b,c}` is `a_b` and `a_c`, as in a shell.
fn expand(pattern: &str) -> Vec<String> {
    let Some((before, rest)) = pattern.split_once('{') else { return vec![pattern.into()] };
    let (choices, after) = rest.split_once('}').unwrap();
    choices.split(',').flat_map(|choice| expand(&format!("{before}{choice}{after}"))).collect()
}

fn gives(group: &str, patterns: &[&str]) {
    let mut bench = tool(env!("CARGO_BIN_EXE_osd-bench"));
    let output = succeed(bench.args(["--tiny", "--json", group]));
    let mut missing: BTreeSet<_> = patterns.iter().flat_map(|pattern| expand(pattern)).collect();
    for line in output.lines() {
        let figure: Value = serde_json::from_str(line).unwrap();
        assert!(figure["value"].as_f64().is_some_and(f64::is_finite), "not a number: {line}");
        missing.remove(figure["name"].as_str().unwrap());
    }
    assert!(missing.is_empty(), "{group} lacks {missing:?}, and gave:\n{output}");
}

#[test]
fn scale() {
    let names = [
        "{create_us,clean_mount_bytes,killed_mount_bytes,peak_memory_bytes}_{100k,1m}",
        "{mount,memory,create}_growth",
        "random_ids_{create_us_1m,create_growth,killed_mount_growth}",
    ];
    gives("scale", &names);
}

#[test]
fn data() {
    let names = [
        "{iterative,strided,sgl}_mib_per_s",
        "{strided,sgl}_vs_iterative",
        "{insert,cut,write}_us_1gib",
        "{insert,cut}_growth",
        "insert_vs_write",
        "ageing_{written,left}_gb",
        "{extents_per_object,continuity}_{none,fixed_2m,fixed_8m}",
        "{extents_per_object,continuity}_mgpa_{0,30,50,70,100}",
        "mgpa_extents_vs_fixed",
    ];
    gives("data", &names);
}

#[test]
fn wofs() {
    let names = [
        "wofs_{write,read}_mib_per_s",
        "{wofs,wofs_whole_file_lock}_{conflicts_per_write,writes_per_s}",
        "{wofs_insert,wofs_cut,host_rewrite}_ms_1gib",
        "host_append_ms_1mib",
        "wofs_insert_{growth,vs_rewrite,vs_unsynced_rewrite}",
    ];
    gives("wofs", &names);
}

#[test]
#[cfg_attr(not(feature = "flash-peers"), ignore = "needs the feature flash-peers")]
fn flash() {
    let names = [
        "{,ekv_,sequential_storage_,littlefs2_}{erased,programmed}_per_update",
        "{,ekv_,sequential_storage_,littlefs2_}{read_per_get,mount_read,mount_read_mean}",
        "{,ekv_,sequential_storage_,littlefs2_}wear_{updates,mean,max_over_mean}",
        "{mount_read_clean,read_per_get_cold,usable_share,table_memory}",
        "overwrite_programmed{,_first,_worst}",
        "littlefs2_overwrite_programmed",
        "nand_{erased_per_update,mount_read,usable_share}",
    ];
    gives("flash", &names);
}

#[test]
#[cfg_attr(not(feature = "wasmtime"), ignore = "needs the feature wasmtime")]
fn functions() {
    let names = [
        "{select,sobel,blowfish}_{native,interpreted,compiled}_mb_per_s",
        "{select,sobel,blowfish}_compiled_vs_native",
        "association_overhead",
        "{select,sobel,blowfish,blowfish_select}_{1,2,4}_{direct,1gbit}_{host,device}_ms",
        "{select,sobel,blowfish,blowfish_select}_{1,2,4}_{host,device}_bytes",
        "select_offload_speedup",
    ];
    gives("functions", &names);
}

/// Of QEMU's settings, a host may forbid all but threads.
#[test]
#[cfg_attr(not(feature = "speed-peers"), ignore = "needs the feature speed-peers")]
fn speed() {
    let names = [
        "{read4k,read1m,write1m,write4k,read1m_scattered}_{osd_per_s,threads_per_s,vs_qsd}",
        "fdatasync{,_4k}_per_s",
        "{fua,fua32}{,_4k}_{per_s,vs_fdatasync}",
        "put_{osd_per_s,fjall_per_s,vs_fjall}",
        "get_{osd_per_s,redb_per_s,redb_fresh_per_s,vs_redb,vs_redb_fresh}",
        "idle_processor_percent",
        "read_beside_{nothing,greedy_reader,greedy_writer}_{p50,p99,max}_us",
        "read_beside_{endless_function,large_removal}_{p50,p99,max}_us",
        "guest_{read4k_depth1,read4k,write4k,read256k,write256k}_{pci_per_s,sg_per_s,pci_vs_sg}",
    ];
    gives("speed", &names);
}

#[test]
fn cold() {
    let names = [
        "read4k_cold_{osd_per_s,threads_per_s,vs_qsd}",
        "read1m_cold_{scattered,gathered}_{per_s,vs_contiguous}",
        "read1m_cold_contiguous_beside_{scattered,gathered}_per_s",
    ];
    gives("cold", &names);
}

#[test]
fn waits() {
    let names = [
        "{reader_wait,command}_ms_{copy,batch,query,set_members,check,purge,refused,quota}",
        "writer_wait_ms_{copy,batch,query,check,random_records}",
        "image_growth_mib_quota",
        "random_records_per_s",
    ];
    gives("waits", &names);
}
