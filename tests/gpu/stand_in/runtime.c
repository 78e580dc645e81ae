// A stand-in CUDA runtime: two "GPUs" whose memory is host memory. Each process has them to itself.
// No kernel runs: sitecustomize.py computes on the CPU.
//
// FAKE_MB0, FAKE_MB1  each GPU's memory in MiB; 1 leaves no room for a context
// FAKE_TAKEN_MB0, 1   how much of it other programs hold
// FAKE_MAJOR          the compute capability
// FAKE_INTEGRATED     1 for a GPU that shares the main memory, as a Jetson's does
// FAKE_MACHINE        a number that goes into the GPUs' UUIDs
// FAKE_LOG            a file that gets a line "PID GPU CALL" for each context opened
#define _GNU_SOURCE
#include <dlfcn.h>
#include <driver_types.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { GPUS = 2, MIB = 1 << 20, ALIGNMENT = 512, PINNED = GPUS };

// Stands before each allocation. `pool` is a GPU's index, or PINNED.
struct header {
    size_t bytes;
    int pool;
};

static __thread int current;
static int has_context[GPUS];
static size_t used_bytes[GPUS + 1];
static pid_t initialised_in;

static size_t setting(const char *name, size_t otherwise) {
    const char *value = getenv(name);
    return value ? strtoull(value, NULL, 10) : otherwise;
}

static size_t total_bytes(int gpu) { return setting(gpu ? "FAKE_MB1" : "FAKE_MB0", 2048) * MIB; }

static size_t free_bytes(int gpu) {
    return total_bytes(gpu) - setting(gpu ? "FAKE_TAKEN_MB1" : "FAKE_TAKEN_MB0", 0) * MIB - used_bytes[gpu];
}

// Like the real one, it does not survive a fork.
static int initialise(void) {
    if (!initialised_in) initialised_in = getpid();
    return initialised_in == getpid() ? cudaSuccess : cudaErrorInitializationError;
}

static int open_context(const char *call) {
    if (total_bytes(current) <= MIB) return cudaErrorMemoryAllocation;
    const char *log = getenv("FAKE_LOG");
    if (!has_context[current] && log) {
        FILE *file = fopen(log, "a");
        fprintf(file, "%d %d %s\n", getpid(), current, call);
        fclose(file);
    }
    has_context[current] = 1;
    return initialise();
}

static void *allocate(size_t bytes, int pool) {
    struct header *header = aligned_alloc(ALIGNMENT, bytes + ALIGNMENT);
    *header = (struct header){bytes, pool};
    used_bytes[pool] += bytes;
    return (char *)header + ALIGNMENT;
}

static int release(void *memory) {
    if (!memory) return cudaSuccess;
    struct header *header = (struct header *)((char *)memory - ALIGNMENT);
    used_bytes[header->pool] -= header->bytes;
    free(header);
    return cudaSuccess;
}

// Devices and contexts

// CUDA_VISIBLE_DEVICES=0 hides the second GPU. Other values are not followed.
int cudaGetDeviceCount(int *count) {
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    *count = visible && !strcmp(visible, "0") ? 1 : GPUS;
    return initialise();
}
int cudaGetDevice(int *gpu) { *gpu = current; return initialise(); }
int cudaDeviceSynchronize(void) { return open_context(__func__); }
int cudaDriverGetVersion(int *version) { *version = 13000; return cudaSuccess; }
int cudaDeviceGetAttribute(int *value, int attribute, int gpu) { *value = 0; return cudaSuccess; }
int cudaDeviceCanAccessPeer(int *can, int gpu, int peer) { *can = 0; return cudaSuccess; }
int cuCtxGetCurrent(void **context) { *context = has_context[current] ? (void *)1 : NULL; return cudaSuccess; }

int cuDevicePrimaryCtxGetState(int gpu, unsigned *flags, int *active) {
    *flags = 0;
    *active = has_context[gpu];
    return cudaSuccess;
}

int cudaSetDevice(int gpu) {
    int previous = current;
    current = gpu;
    int error = open_context(__func__);
    if (error) current = previous;
    return error;
}

int cudaGetDeviceProperties(struct cudaDeviceProp *properties, int gpu) {
    *properties = (struct cudaDeviceProp){
        .name = "Stand-in GPU",
        .major = setting("FAKE_MAJOR", 8),
        .integrated = setting("FAKE_INTEGRATED", 0),
        .totalGlobalMem = total_bytes(gpu),
        .multiProcessorCount = 8,
        .warpSize = 32,
        .maxThreadsPerMultiProcessor = 2048,
        .maxThreadsPerBlock = 1024,
    };
    size_t uuid[2] = {setting("FAKE_MACHINE", 0), gpu};
    memcpy(&properties->uuid, uuid, sizeof uuid);
    return initialise();
}

// Memory

size_t fake_pinned_bytes(void) { return used_bytes[PINNED]; }

int cudaMalloc(void **memory, size_t bytes) {
    int error = open_context(__func__);
    if (error || bytes > free_bytes(current)) return error ? error : cudaErrorMemoryAllocation;
    *memory = allocate(bytes, current);
    return cudaSuccess;
}

int cudaHostAlloc(void **memory, size_t bytes, unsigned flags) {
    *memory = allocate(bytes, PINNED);
    return open_context(__func__);
}

int cudaMemGetInfo(size_t *available, size_t *total) {
    *available = free_bytes(current);
    *total = total_bytes(current);
    return open_context(__func__);
}

int cudaPointerGetAttributes(struct cudaPointerAttributes *attributes, const void *memory) {
    memset(attributes, 0, sizeof *attributes);
    return cudaSuccess;
}

int cudaFree(void *memory) { return release(memory); }
int cudaFreeHost(void *memory) { return release(memory); }
int cudaMemcpy(void *to, const void *from, size_t bytes) { memmove(to, from, bytes); return cudaSuccess; }
int cudaMemcpyAsync(void *to, const void *from, size_t bytes) { return cudaMemcpy(to, from, bytes); }
int cudaMemsetAsync(void *to, int value, size_t bytes) { memset(to, value, bytes); return cudaSuccess; }

// Streams and events. All work is done by the time that its call returns.

int cudaStreamIsCapturing(void *stream, int *status) { *status = 0; return open_context(__func__); }
int cudaStreamGetCaptureInfo(void *stream, int *status) { *status = 0; return open_context(__func__); }
int cudaDeviceGetStreamPriorityRange(int *least, int *most) { *least = 0; *most = -5; return cudaSuccess; }
int cudaEventCreateWithFlags(void **event, unsigned flags) { *event = (void *)1; return cudaSuccess; }

#define SUCCEEDS(name) int name() { return cudaSuccess; }
SUCCEEDS(cudaGetLastError)
SUCCEEDS(cudaPeekAtLastError)
SUCCEEDS(cudaStreamQuery)
SUCCEEDS(cudaStreamSynchronize)
SUCCEEDS(cudaStreamWaitEvent)
SUCCEEDS(cudaEventRecord)
SUCCEEDS(cudaEventRecordWithFlags)
SUCCEEDS(cudaEventQuery)
SUCCEEDS(cudaEventDestroy)
SUCCEEDS(cudaEventSynchronize)
SUCCEEDS(cudaThreadExchangeStreamCaptureMode)

// torch looks the driver's functions up by name.

static int unsupported() { return cudaErrorNotSupported; }

int cudaGetDriverEntryPointByVersion(
    const char *name, void **function, unsigned version, unsigned long long flags, int *status) {
    *function = dlsym(RTLD_DEFAULT, name);
    if (!*function) *function = unsupported;
    if (status) *status = 0;
    return cudaSuccess;
}
