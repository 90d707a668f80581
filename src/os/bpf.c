#include "os/bpf.h"

#include <string.h>

struct machine {
    uint32_t a;
    uint32_t x;
    uint32_t memory[BPF_MEMWORDS];
};

static uint32_t load(const struct machine *machine, struct sock_filter instruction,
                     const struct seccomp_data *call, bool *used_arguments)
{
    uint32_t word = instruction.k;

    if (BPF_MODE(instruction.code) == BPF_MEM)
        return machine->memory[instruction.k % BPF_MEMWORDS];
    if (BPF_MODE(instruction.code) == BPF_LEN)
        return sizeof *call;
    if (BPF_MODE(instruction.code) == BPF_ABS && instruction.k <= sizeof *call - sizeof word) {
        memcpy(&word, (const char *)call + instruction.k, sizeof word);
        *used_arguments |= instruction.k >= offsetof(struct seccomp_data, args);
    }
    return word;
}

static uint32_t calculate(unsigned operation, uint32_t a, uint32_t operand)
{
    switch (operation) {
    case BPF_ADD:
        return a + operand;
    case BPF_SUB:
        return a - operand;
    case BPF_MUL:
        return a * operand;
    case BPF_DIV:
        return a / operand;
    case BPF_OR:
        return a | operand;
    case BPF_AND:
        return a & operand;
    case BPF_XOR:
        return a ^ operand;
    case BPF_LSH:
        return a << operand % 32;
    case BPF_RSH:
        return a >> operand % 32;
    default:
        return -a;
    }
}

static size_t jump_distance(struct sock_filter instruction, uint32_t a, uint32_t operand)
{
    switch (BPF_OP(instruction.code)) {
    case BPF_JEQ:
        return a == operand ? instruction.jt : instruction.jf;
    case BPF_JGT:
        return a > operand ? instruction.jt : instruction.jf;
    case BPF_JGE:
        return a >= operand ? instruction.jt : instruction.jf;
    case BPF_JSET:
        return (a & operand) != 0 ? instruction.jt : instruction.jf;
    default:
        return instruction.k;
    }
}

uint32_t bpf_run(const struct sock_filter *program, size_t length, const struct seccomp_data *call,
                 bool *used_arguments)
{
    struct machine machine = {0};

    /* Jumps go only forwards, so this ends. */
    for (size_t at = 0; at < length; at++) {
        const struct sock_filter instruction = program[at];
        const uint32_t operand = BPF_SRC(instruction.code) == BPF_X ? machine.x : instruction.k;

        switch (BPF_CLASS(instruction.code)) {
        case BPF_LD:
            machine.a = load(&machine, instruction, call, used_arguments);
            break;
        case BPF_LDX:
            machine.x = load(&machine, instruction, call, used_arguments);
            break;
        case BPF_ST:
            machine.memory[instruction.k % BPF_MEMWORDS] = machine.a;
            break;
        case BPF_STX:
            machine.memory[instruction.k % BPF_MEMWORDS] = machine.x;
            break;
        case BPF_ALU:
            if (BPF_OP(instruction.code) == BPF_DIV && operand == 0)
                return SECCOMP_RET_KILL_THREAD;
            machine.a = calculate(BPF_OP(instruction.code), machine.a, operand);
            break;
        case BPF_JMP:
            at += jump_distance(instruction, machine.a, operand);
            break;
        case BPF_RET:
            return BPF_RVAL(instruction.code) == BPF_A ? machine.a : instruction.k;
        default:
            if (BPF_MISCOP(instruction.code) == BPF_TAX)
                machine.x = machine.a;
            else
                machine.a = machine.x;
        }
    }
    return SECCOMP_RET_KILL_PROCESS;
}
