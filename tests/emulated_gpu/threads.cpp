// Runs a kernel's threads one at a time. Where they meet at barriers, each has a stack of its own.
#include <setjmp.h>
#include <ucontext.h>

struct Dimensions { unsigned x, y, z; };
extern "C" { Dimensions threadIdx, blockIdx, blockDim, gridDim; }

namespace {

struct Thread {
    jmp_buf place;
    bool has_stack, is_done;
    alignas(64) char stack[32 * 1024 + 64];
};

Thread threads[1024];
jmp_buf scheduler;
void (*kernel)(void**);
void** arguments;
unsigned launches;

__attribute__((noinline)) void give_way() {
    if (!_setjmp(threads[threadIdx.x].place)) _longjmp(scheduler, 1);
}

void serve() {
    for (;;) {
        kernel(arguments);
        threads[threadIdx.x].is_done = true;
        give_way();
    }
}

// Until its next barrier. A context only begins a stack, because each switch of one is a system call.
__attribute__((noinline)) void resume(Thread& thread) {
    if (_setjmp(scheduler)) return;
    if (thread.has_stack) _longjmp(thread.place, 1);
    thread.has_stack = true;
    ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = thread.stack;
    start.uc_stack.ss_size = sizeof thread.stack;
    makecontext(&start, serve, 0);
    setcontext(&start);
}

// Two launches in three run backwards, so that a kernel cannot rely on any order.
unsigned in_turn(unsigned step, unsigned count) { return launches % 3 ? count - 1 - step : step; }

void run_with_barriers() {
    for (unsigned each = 0; each < blockDim.x; each++) threads[each].is_done = false;
    for (unsigned left = blockDim.x; left;)
        for (unsigned step = 0; step < blockDim.x; step++) {
            Thread& thread = threads[threadIdx.x = in_turn(step, blockDim.x)];
            if (thread.is_done) continue;
            resume(thread);
            left -= thread.is_done;
        }
}

void run_straight() {
    for (unsigned step = 0; step < blockDim.x; step++) {
        threadIdx.x = in_turn(step, blockDim.x);
        kernel(arguments);
    }
}

}  // namespace

extern "C" void __syncthreads() { give_way(); }

extern "C" void launch(void (*entry)(void**), void** given, int blocks, int size, int has_barrier) {
    kernel = entry, arguments = given, launches++;
    gridDim = {unsigned(blocks), 1, 1}, blockDim = {unsigned(size), 1, 1};
    for (unsigned step = 0; step < gridDim.x; step++) {
        blockIdx.x = in_turn(step, gridDim.x);
        has_barrier ? run_with_barriers() : run_straight();
    }
}
