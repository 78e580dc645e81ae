"""Every place where splitrt replaces a part of torch for a while, or leans on one that is not public.

| Module | Patch | Reason |
|---|---|---|
| `weightless` | Parameters get no memory, and loaders do nothing | A client never holds the whole model |
| `tracing` | Idioms that torch.fx stumbles over are recorded | More models can be cut finely |
| `interception` | Calls of modules, `Function.apply` and `checkpoint` are caught | The step runs as it is written |
| `modes` | A thread's modes are swapped, and autocasts are watched | A step that waits must not leave them on |
| `placement` | Devices named in code are redirected | One model runs on any device of a fleet |
| `tensors` | Hooks, versions and storages are read | Stand-in weights must act as the real ones |
| `quantized` | The scales of bitsandbytes' 4-bit layers are reached | They are frozen weights too |
| `wrappers` | `torch.compile` and `DataParallel` wrappers are undone | They hide the layers |
| `computing` | Built-in layers use other kernels, and autograd's state is read | Faster and deferred work |
| `dispatch` | The operations that reach the kernels are listed | To know what mixes samples, or shows them |
| `optimizer_steps` | Steps leave GPU 0 alone, and take one tensor at a time | Memory stays as planned |
| `new_optimizers` | Each new optimizer is shown before a scheduler has it | `configure_optimizers` can be read |
| `no_compiler` | Optimizers and torchvision do not import the compiler | It takes 150 MB, and a second |

`tests/model/test_patches.py` fails when torch changes under one of them.
"""
