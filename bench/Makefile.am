EXTRA_DIST += \
	bench/README \
	bench/ablation \
	bench/cache \
	bench/cost \
	bench/demo \
	bench/disks \
	bench/domains \
	bench/jobs.sh \
	bench/latency \
	bench/lib.sh \
	bench/limits \
	bench/plot.awk \
	bench/programs \
	bench/rocksdb \
	bench/servers.sh \
	bench/services \
	bench/shares \
	bench/steady-disk/disk.c \
	bench/steady-disk/with \
	bench/targets \
	bench/timeline.awk \
	bench/workloads/compaction.fio \
	bench/workloads/queued.fio \
	bench/workloads/scan.fio \
	bench/workloads/scatter.fio \
	bench/workloads/threads.fio \
	bench/workloads/two-classes.rules \
	bench/workloads/uneven.fio

EXTRA_PROGRAMS += bench/overhead
bench_overhead_SOURCES = bench/overhead.c
bench_overhead_LDADD = src/libcommon.la

EXTRA_LTLIBRARIES = bench/libnothing.la
bench_libnothing_la_SOURCES = bench/nothing.c
bench_libnothing_la_LDFLAGS = $(PRELOAD_LDFLAGS)

CLEANFILES = $(EXTRA_PROGRAMS) $(EXTRA_LTLIBRARIES) latency.svg rocksdb.svg

.PHONY: bench
bench: all
	BUILD_DIR='$(abs_builddir)' PLOT=latency.svg $(srcdir)/bench/latency
	BUILD_DIR='$(abs_builddir)' PLOT=rocksdb.svg $(srcdir)/bench/rocksdb
