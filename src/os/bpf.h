/* Runs a seccomp filter as the kernel would, to learn its verdict without risking the call. */
#ifndef RWSCHED_OS_BPF_H
#define RWSCHED_OS_BPF_H

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Returns SECCOMP_RET_*, with its data; for a program that the kernel would refuse, a kill. Sets
 * `used_arguments` if the result may depend on more than the call's number. */
uint32_t bpf_run(const struct sock_filter *program, size_t length, const struct seccomp_data *call,
                 bool *used_arguments);

#endif
