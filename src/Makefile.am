# The rules for code inside a hook hold for all that the library is made of.
HOOK_CFLAGS = $(AM_CFLAGS) -ftls-model=initial-exec $(HOOK_WARNINGS)

# What the library shares with the command and the tests.
noinst_LTLIBRARIES = src/libcommon.la
src_libcommon_la_CFLAGS = $(HOOK_CFLAGS)
src_libcommon_la_SOURCES = \
	src/control/control.c \
	src/control/control.h \
	src/control/depth.c \
	src/control/depth.h \
	src/control/estimator.c \
	src/control/estimator.h \
	src/control/estimator_parts.h \
	src/control/flow.c \
	src/control/others.c \
	src/control/pricing.c \
	src/control/target.c \
	src/control/target.h \
	src/control/write_cache.c \
	src/core/account.c \
	src/core/account.h \
	src/core/bucket.c \
	src/core/bucket.h \
	src/core/cap.c \
	src/core/cap.h \
	src/core/cost.c \
	src/core/cost.h \
	src/core/fair_queue.c \
	src/core/fair_queue.h \
	src/core/gate.c \
	src/core/gate.h \
	src/core/heap.c \
	src/core/heap.h \
	src/core/limit.c \
	src/core/limit.h \
	src/core/recovery.c \
	src/core/scheduler.c \
	src/core/scheduler.h \
	src/core/setup.c \
	src/core/setup.h \
	src/core/state.h \
	src/core/units.h \
	src/domain/apply.c \
	src/domain/apply.h \
	src/domain/catalog.c \
	src/domain/catalog.h \
	src/domain/counters.c \
	src/domain/counters.h \
	src/domain/disks.c \
	src/domain/disks.h \
	src/domain/job.c \
	src/domain/job.h \
	src/domain/layout.c \
	src/domain/layout.h \
	src/domain/ledger.c \
	src/domain/ledger.h \
	src/domain/lock.c \
	src/domain/lock.h \
	src/domain/match_store.c \
	src/domain/match_store.h \
	src/domain/permit.c \
	src/domain/permit.h \
	src/domain/region.c \
	src/domain/region.h \
	src/domain/shared.c \
	src/domain/shared.h \
	src/domain/trust.c \
	src/domain/trust.h \
	src/job/door.c \
	src/job/door.h \
	src/job/handover.c \
	src/job/handover.h \
	src/job/heritage.c \
	src/job/heritage.h \
	src/job/marker.c \
	src/job/membership.c \
	src/job/membership.h \
	src/os/bpf.c \
	src/os/bpf.h \
	src/os/clock.c \
	src/os/clock.h \
	src/os/disk.c \
	src/os/disk.h \
	src/os/disk_counters.c \
	src/os/disk_counters.h \
	src/os/file_calls.c \
	src/os/file_calls.h \
	src/os/filter.c \
	src/os/filter.h \
	src/os/filter_probe.c \
	src/os/filter_probe.h \
	src/os/json.c \
	src/os/json.h \
	src/os/log.c \
	src/os/log.h \
	src/os/mounts.c \
	src/os/mounts.h \
	src/os/overlay.c \
	src/os/program.c \
	src/os/program.h \
	src/os/raw_syscall.h \
	src/os/reopen.c \
	src/os/reopen.h \
	src/os/storage.c \
	src/os/storage.h \
	src/os/system.c \
	src/os/system.h \
	src/os/text.c \
	src/os/text.h \
	src/os/tracing.c \
	src/os/tracing.h \
	src/report/json.c \
	src/report/report.c \
	src/report/report.h \
	src/report/table.c \
	src/report/totals.c \
	src/report/totals.h \
	src/rules/condition.c \
	src/rules/condition.h \
	src/rules/glob.c \
	src/rules/keys.c \
	src/rules/keys.h \
	src/rules/lexer.c \
	src/rules/lexer.h \
	src/rules/lint.c \
	src/rules/load.c \
	src/rules/load.h \
	src/rules/parse.c \
	src/rules/parse.h \
	src/rules/rules.c \
	src/rules/rules.h \
	src/rules/suggest.c \
	src/rules/suggest.h \
	src/rules/value.c \
	src/rules/value.h

# What the library shares with the command's tracer.
noinst_LTLIBRARIES += src/libsched.la
src_libsched_la_CFLAGS = $(HOOK_CFLAGS)
src_libsched_la_SOURCES = \
	src/cache/accounting.c \
	src/cache/accounting.h \
	src/cache/chunks.c \
	src/cache/chunks.h \
	src/cache/dirty_runs.c \
	src/cache/dirty_runs.h \
	src/cache/disk_cache.c \
	src/cache/disk_cache.h \
	src/cache/dropping.c \
	src/cache/dropping.h \
	src/cache/meter.c \
	src/cache/meter.h \
	src/cache/pool.c \
	src/cache/pool.h \
	src/cache/readahead.c \
	src/cache/readahead.h \
	src/cache/residency.c \
	src/cache/residency.h \
	src/cache/scratch.c \
	src/cache/scratch.h \
	src/cache/strays.c \
	src/cache/strays.h \
	src/cache/writeback.c \
	src/cache/writeback.h \
	src/call/call.c \
	src/call/call.h \
	src/call/counting.c \
	src/call/counting.h \
	src/call/order.c \
	src/call/order.h \
	src/call/split.c \
	src/call/split.h \
	src/call/waiting.c \
	src/call/waiting.h \
	src/entry/closing.c \
	src/entry/closing.h \
	src/entry/startup.c \
	src/entry/startup.h \
	src/entry/step.c \
	src/entry/step.h \
	src/entry/submission.c \
	src/entry/submission.h \
	src/files/classify.c \
	src/files/classify.h \
	src/files/fd_table.c \
	src/files/fd_table.h \
	src/files/locks.c \
	src/files/locks.h \
	src/files/plan.c \
	src/files/plan.h \
	src/files/volume.c \
	src/files/volume.h \
	src/process/bus_error.c \
	src/process/bus_error.h \
	src/process/exit_report.c \
	src/process/exit_report.h \
	src/process/guest.c \
	src/process/guest.h \
	src/process/holders.c \
	src/process/holders.h \
	src/process/next.c \
	src/process/next.h \
	src/process/process.c \
	src/process/process.h \
	src/process/signals.c \
	src/process/signals.h \
	src/process/touch.c \
	src/process/touch.h \
	src/process/unwind.h \
	src/process/user_memory.c \
	src/process/user_memory.h

lib_LTLIBRARIES = librwsched.la
librwsched_la_CFLAGS = $(HOOK_CFLAGS)
EXTRA_DIST += src/librwsched.map
EXTRA_librwsched_la_DEPENDENCIES = src/librwsched.map
# No symbol of libaio is named in the code, so --as-needed would drop it. libtool reorders separate
# flags, hence the single -Wl. Binding at load keeps the loader out of signal handlers.
librwsched_la_LDFLAGS = -version-info 0:0:0 -no-undefined -Wl,-z,now -Wl,-z,nodelete \
	-Wl,-Bsymbolic-functions,--export-dynamic-symbol=mmap -Wl,--version-script=$(srcdir)/src/librwsched.map \
	-Wl,--push-state,--no-as-needed,-laio,--pop-state
librwsched_la_LIBADD = src/libsched.la src/libcommon.la
librwsched_la_SOURCES = \
	src/entry/aio/aio.h \
	src/entry/aio/cancel.c \
	src/entry/aio/context.c \
	src/entry/aio/event.c \
	src/entry/aio/event.h \
	src/entry/aio/getevents.c \
	src/entry/aio/helper.c \
	src/entry/aio/holder.c \
	src/entry/aio/kernel.c \
	src/entry/aio/kernel.h \
	src/entry/aio/queue.c \
	src/entry/aio/queue.h \
	src/entry/aio/reap.c \
	src/entry/aio/reap.h \
	src/entry/aio/state.c \
	src/entry/aio/state.h \
	src/entry/aio/submit.c \
	src/entry/blocking/copy.c \
	src/entry/blocking/dataless.c \
	src/entry/blocking/metadata.c \
	src/entry/blocking/prefetch.c \
	src/entry/blocking/stream.c \
	src/entry/blocking/stream.h \
	src/entry/blocking/transfer.c \
	src/entry/blocking/blocking.h \
	src/entry/uring/fixed_files.c \
	src/entry/uring/ring.h \
	src/entry/uring/uring.c \
	src/entry/uring/uring.h \
	src/hooks/close.c \
	src/hooks/directory.c \
	src/hooks/exec.c \
	src/hooks/flush.c \
	src/hooks/libaio.c \
	src/hooks/liburing.c \
	src/hooks/metadata.c \
	src/hooks/open.c \
	src/hooks/posix_aio.c \
	src/hooks/prefetch.c \
	src/hooks/process.c \
	src/hooks/read_write.c \
	src/hooks/signal.c \
	src/hooks/stdio_hook.h \
	src/hooks/stdio_read.c \
	src/hooks/stdio_wide.c \
	src/hooks/stdio_write.c \
	src/hooks/syscall.c \
	src/lifecycle/api.c \
	src/lifecycle/lifecycle.c \
	src/lifecycle/lifecycle.h \
	src/lifecycle/offspring.c \
	src/lifecycle/sandbox.c

bin_PROGRAMS = rwsched
rwsched_CPPFLAGS = $(AM_CPPFLAGS) -DBINDIR='"$(bindir)"' -DLIBDIR='"$(libdir)"' \
	$(NCURSES_CFLAGS) $(YAML_CFLAGS)
rwsched_LDADD = src/libsched.la src/libcommon.la -laio $(NCURSES_LIBS) $(YAML_LIBS)
rwsched_SOURCES = \
	src/cli/check.c \
	src/cli/cli.h \
	src/cli/common.c \
	src/cli/explain.c \
	src/cli/format_cgroup.c \
	src/cli/format_prometheus.c \
	src/cli/formats.h \
	src/cli/heat_map.c \
	src/cli/host_view.c \
	src/cli/import.c \
	src/cli/launch.c \
	src/cli/job.h \
	src/cli/main.c \
	src/cli/manage.c \
	src/cli/measure.c \
	src/cli/measure.h \
	src/cli/monitor.c \
	src/cli/options.c \
	src/cli/run.c \
	src/cli/seastar.c \
	src/cli/stat.c \
	src/cli/summary.c \
	src/cli/top.c \
	src/cli/tune.c \
	src/inspect/accomplices.c \
	src/inspect/accomplices.h \
	src/inspect/fitness.c \
	src/inspect/fitness.h \
	src/inspect/host_disks.c \
	src/inspect/host_load.c \
	src/inspect/host_load.h \
	src/inspect/procfs.c \
	src/inspect/procfs.h \
	src/inspect/voice.c \
	src/inspect/voice.h \
	src/tracer/attach.c \
	src/tracer/bill.c \
	src/tracer/billing.c \
	src/tracer/calls.c \
	src/tracer/mending.c \
	src/tracer/resting.c \
	src/tracer/stops.c \
	src/tracer/tasks.c \
	src/tracer/tasks.h \
	src/tracer/tracer.c \
	src/tracer/tracer.h \
	src/tracer/workers.c

completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA = src/cli/completion/rwsched
