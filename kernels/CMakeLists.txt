cmake_minimum_required(VERSION 3.18)
project(jaxqueue_kernels LANGUAGES CXX)

option(JAXQUEUE_SANITIZE "Build the threads' code under AddressSanitizer and UBSan, beside the portable loops" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)
include_directories(SYSTEM "${JAXLIB_DIR}/include")

add_library(jaxqueue_kernels MODULE handlers.cc splitting/handler.cc)
set_target_properties(jaxqueue_kernels PROPERTIES PREFIX "" OUTPUT_NAME "_kernels" SUFFIX ".so")
# The handlers only unpack arguments, and XLA's headers are slow to optimise.
target_compile_options(jaxqueue_kernels PRIVATE -O1)

# The loops, compiled once for each instruction set. handlers.cc picks among them at run time.
function(add_instruction_set name bytes)
  add_library(loops_${name} OBJECT draw.cc step.cc tilted.cc plain.cc events/lanes.cc)
  if(bytes GREATER 4)
    target_sources(loops_${name} PRIVATE splitting/ensemble.cc)
  else()
    target_sources(loops_${name} PRIVATE events/totals.cc)
  endif()
  target_compile_definitions(loops_${name} PRIVATE JQ_ISA=${name} JQ_VECTOR_BYTES=${bytes})
  target_compile_options(loops_${name} PRIVATE -fno-trapping-math -fno-math-errno ${ARGN})
  target_link_libraries(jaxqueue_kernels PRIVATE loops_${name})
endfunction()

# JAXQUEUE_KERNEL=cuda-on-cpu. It is for checking, so it is built quickly rather than made quick.
add_instruction_set(thread 4 -O1)
add_instruction_set(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT JAXQUEUE_SANITIZE)
  add_instruction_set(avx2 32 -mavx2 -mfma)
  add_instruction_set(avx512 64 -mavx512f -mfma -mprefer-vector-width=512)
  target_compile_definitions(jaxqueue_kernels PRIVATE JQ_X86)
endif()

if(JAXQUEUE_SANITIZE)
  # Optimising what is instrumented would take minutes.
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(loops_thread PRIVATE -Og -g1 ${sanitizers})
  target_compile_options(jaxqueue_kernels PRIVATE -O0 -fsanitize=address)
  target_link_options(jaxqueue_kernels PRIVATE ${sanitizers})
endif()

install(TARGETS jaxqueue_kernels LIBRARY DESTINATION jaxqueue/engine)

include(cuda.cmake)
