TEST_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/test $(CHECK_CFLAGS)
TEST_CFLAGS = -std=gnu11 -pthread -Wall -Wextra
SUITE_FILES = test/support/random.h test/support/suite.c test/support/suite.h

check_PROGRAMS = test/unit/run

test_unit_run_CPPFLAGS = $(TEST_CPPFLAGS)
test_unit_run_CFLAGS = $(TEST_CFLAGS)
test_unit_run_LDADD = src/libcommon.la $(CHECK_LIBS)
test_unit_run_SOURCES = $(SUITE_FILES) \
	test/support/simulator.c \
	test/support/simulator.h \
	test/unit/heap.c \
	test/unit/limits.c \
	test/unit/pacing.c \
	test/unit/rules.c \
	test/unit/shares.c
